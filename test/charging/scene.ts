import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { polite } from '../shipped/shipped.ts';
import { startHost } from '../support/host.ts';
import { diameterConfig, startOcs } from '../support/ocs.ts';

export const PROFILES = 'conf/call-services/profiles.yaml';
export const profiles = (charging = {}, others = {}) =>
  JSON.stringify({ '::::': { DetermineCharging: charging, ...others } });

export const cdrFilesOf = ({ root }) =>
  (existsSync(root.at('data/cdr')) ? readdirSync(root.at('data/cdr')) : [])
    .filter((name) => name.endsWith('.jsonl'))
    .map((name) => root.at(`data/cdr/${name}`));

/** A line that is being written is not there yet. */
export const cdrsOf = (host) =>
  cdrFilesOf(host)
    .flatMap((file) => readFileSync(file, 'utf8').split('\n').slice(0, -1))
    .map((line) => JSON.parse(line));

export async function untilCdrs(host, count) {
  await expect.poll(() => cdrsOf(host).length).toBeGreaterThanOrEqual(count);
  expect(cdrsOf(host)).toHaveLength(count);
  return cdrsOf(host);
}

/** `call-services` with `servers` scripted charging servers, on the fake clock. */
export async function startCharging({ servers = 1, charging, profile, config, diameter, files, ...contents } = {}) {
  const all = await Promise.all(Array.from({ length: servers }, startOcs));
  const host = await startHost({
    shipped: ['call-services'],
    files: { [PROFILES]: profiles(charging, profile), ...files },
    config: { ...(servers > 0 && { diameter: diameterConfig(all, diameter) }), ...config },
    ...contents,
  });
  if (servers > 0) await host.untilMetric('diameter_peer_up', {}, servers);
  const [alice, bob] = [polite(await host.connect('alice@x')), polite(await host.connect('bob@x'))];
  const settle = async () => {
    await host.settle();
    await Promise.all(all.map((ocs) => ocs.sync()));
    await host.settle();
  };
  return {
    host,
    ocs: all[0],
    second: all[1],
    alice,
    bob,
    settle,
    dial: (headers) => alice.start('INVITE', 'call-services', { Body: 'offer', ...headers }),
    call: (headers) => alice.call(bob, 'call-services', headers),

    /** The servers answer within the second in which they are asked. */
    async pass(seconds) {
      await settle();
      for (let left = seconds; left > 0; left--) {
        await host.advance(Math.min(left, 1) * 1000);
        await Promise.all(all.map((ocs) => ocs.sync()));
      }
      await settle();
    },

    /** Nothing is left of the call, and these were the first server's requests. Returns the one CDR. */
    async over(...briefs) {
      await host.untilTablesEmpty();
      await settle();
      expect(all[0]?.briefs ?? []).toEqual(briefs);
      expect(await host.metric('credit_sessions')).toBe(0);
      return (await untilCdrs(host, 1))[0];
    },
  };
}
