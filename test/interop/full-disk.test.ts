/** `prlimit` makes every write of a running host fail part of the way, as a full disk does, or takes its descriptors. */
import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { PROFILES, profiles, untilCdrs } from '../charging/scene.ts';
import { said, saying, SOURCE, untilSays } from '../operations/scene.ts';
import { polite } from '../shipped/shipped.ts';
import { P, upload } from '../support/archive.ts';
import { startCluster } from '../support/cluster.ts';
import { serve, slphost } from '../support/command.ts';
import { answering } from '../support/root.ts';
import { call as http } from '../support/web.ts';

const limit = ({ child }, resource, value) =>
  execFileSync('prlimit', [`--pid=${child.pid}`, `--${resource}=${value}:`]);
const fill = (host) => limit(host, 'fsize', 20);
const free = (host) => limit(host, 'fsize', 'unlimited');
const readiness = async (host) => (await (await host.api('/readyz')).text()).trim();

/** With a body it stores that. It answers with what is stored then, and with what went wrong. */
const KEEPER = answering(
  `[await (msg.body ? store.set('k', msg.body) : Promise.resolve()).then(() => '', (e) => e.message), await store.get('k')]`,
);

async function crashAndStart(host) {
  host.child.kill('SIGKILL');
  await host.exited;
  return serve({ root: host.root });
}

test('on a full disk each change fails whole and says why, and each that has succeeded survives a crash', async () => {
  const host = await serve({ plugins: { p: saying(1), keeper: KEEPER } });
  await upload(host, saying(2));
  await http(host, `PUT ${P}/traffic`, { json: { version: 2, percent: 100 } });
  await said(host, 'keeper', 'old');
  const state = async (each) => [await said(each), await said(each, 'keeper'), await said(each, 'q')];

  fill(host);
  for (const change of [
    () => http(host, `POST ${P}/rollback`),
    () => http(host, `PUT ${P}/traffic`, { json: { version: 1, percent: 50 } }),
    () => upload(host, saying(3)),
    () => upload(host, saying(3), '', P.replace(/p$/, 'q')),
    () => http(host, 'DELETE /slpm/v1/p'),
  ])
    expect(await change()).toMatchObject({ status: 503, body: { error: /^nothing has been changed: .*EFBIG/ } });
  expect(await said(host, 'keeper', 'new')).toMatchObject([/the disk is full or failing/, 'old']);
  expect(await state(host)).toEqual([2, ['', 'old'], 404]);
  expect(await slphost(['reload', '--root', host.root.path])).toMatchObject({ code: 0 });
  expect(readdirSync(host.root.path, { recursive: true }).filter((name) => /\.new/.test(name))).toEqual([]);

  const next = await crashAndStart(host);
  expect(await state(next)).toEqual([2, ['', 'old'], 404]);
  fill(next);
  await said(next, 'keeper', 'lost');
  free(next);
  await http(next, `POST ${P}/rollback`);
  await upload(next, saying(3), '', P.replace(/p$/, 'q'));
  await said(next, 'keeper', 'new');
  expect(await state(await crashAndStart(next))).toEqual([1, ['', 'new'], 3]);
});

test('calls go on while CDRs wait for the disk, and none is lost or torn', async () => {
  const host = await serve({ shipped: ['call-services'], files: { [PROFILES]: profiles() } });
  const [alice, bob] = [await host.connect('alice@x'), polite(await host.connect('bob@x'))];
  async function call() {
    alice.follow((await alice.call(bob, 'call-services')).a, 'BYE', 3);
    await Promise.all([alice.next({ Code: 200 }), bob.next({ Type: 'BYE' })]);
  }
  await call();
  await untilCdrs(host, 1);
  fill(host);
  await call();
  await expect.poll(() => readiness(host)).toBe('CDRs cannot be written');
  await call();
  free(host);
  await untilCdrs(host, 3);
  await expect.poll(() => readiness(host)).toBe('ready');
});

test('a node whose disk was full catches up with the cluster', async () => {
  const { nodes } = await startCluster({ count: 2, shipped: [] });
  fill(nodes[1]);
  expect(await upload(nodes[0], saying(1))).toMatchObject({ status: 200 });
  await nodes[1].logged(/cannot take up the cluster's change/);
  free(nodes[1]);
  await untilSays(nodes[1], 1);
});

test('a save and a new plugin that came while no descriptor was free go live by themselves', async () => {
  const host = await serve({ plugins: { p: saying(1) } });
  await said(host);
  limit(host, 'nofile', 3);
  host.root.write(SOURCE, saying(2));
  host.root.write('plugins/q/index.ts', saying(3));
  await host.logged(/^cannot build/);
  expect(await said(host)).toBe(1);
  limit(host, 'nofile', 1024);
  await untilSays(host, 2);
  await untilSays(host, 3, 'q');
  await expect.poll(() => readiness(host)).toBe('ready');
});
