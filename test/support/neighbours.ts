import { expect } from 'vitest';
import { startHost } from './host.ts';
import { steadyLoad } from './load.ts';

/** The tenant `acme` with these settings, beside the operator's. No timer of the protocol ends anything for the host. */
export const withAcme = (acme = {}, config = {}) => ({
  ...config,
  jsip: { transTimer: '20d', prTimer: '20d', sessionTimer: '20d', ...config.jsip },
  tenants: {
    default: { limits: { queueTime: '20d', idleTime: '20d' }, ...config.tenants?.default },
    acme: { domains: ['acme.test'], ...acme, limits: { cpuShare: '1000%', ...acme.limits } },
    ...config.others,
  },
  others: undefined,
});

/**
 * Runs a scene in which `acme` has the given plugins and the users alice and bob, while the operator's own calls and
 * messages go on. Those must lose nothing, and their runner must not be touched.
 */
export async function besideCalls({ acme, config, plugins = {}, shipped = [], ...options }, scene) {
  const host = await startHost({
    ...options,
    config: withAcme(acme, config),
    shipped: ['b2bua', 'echo', ...shipped.map((name) => `@acme/${name}`)],
    plugins: Object.fromEntries(Object.entries(plugins).map(([name, source]) => [`@acme/${name}`, source])),
  });
  const load = await steadyLoad(host, 'x', { calls: 1, messages: 1 });
  await load.progress(2);
  const [alice, bob] = [await host.connect('alice@acme.test'), await host.connect('bob@acme.test')];
  await scene({ host, alice, bob, load });
  await load.progress(4);
  expect(await load.stop()).toEqual([]);
  expect(await host.metric('runner_restarts_total', { runner: 'default' })).toBe(0);
  return host;
}

/** A limit of acme's has been named in the log, and counted. */
export async function expectHit(host, limit, series = 'plugin') {
  await host.logged(new RegExp(`(limits|clients|runner)\\.${limit === 'runnerMemory' ? 'memory' : limit}\\b`), {
    tenant: 'acme',
    limit,
  });
  expect(await host.metric(`${series}_limit_hits_total`, { tenant: 'acme', limit })).toBeGreaterThan(0);
}

export const runnerOf = (host, name) => [...host.host.supervisor.runners].find((runner) => runner.name === name);

/** Kills a runner, and waits until the host has noticed, and has begun to start it again if it does so at once. */
export async function killRunner(host, name = 'default') {
  const deaths = () => host.lines.filter(({ msg }) => msg.startsWith(`runner ${name} ended`)).length;
  const before = deaths();
  process.kill(runnerOf(host, name).pid, 'SIGKILL');
  await expect.poll(deaths).toBe(before + 1);
  await host.settle();
}
