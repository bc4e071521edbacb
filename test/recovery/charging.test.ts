/** Credit sessions and CDRs through a restart, on fake clocks. A crash is a copy of `data/` that the next host starts from. */
import { cpSync, readFileSync } from 'node:fs';
import { DatabaseSync } from 'node:sqlite';
import { expect, test } from 'vitest';
import { Flag } from '../../src/charging/diameter/codec.ts';
import { FakeClock } from '../../src/sdk/testing/fake-clock.ts';
import { cdrsOf, startCharging, untilCdrs } from '../charging/scene.ts';
import { polite } from '../shipped/shipped.ts';
import { startHost } from '../support/host.ts';
import { diameterConfig, finalGrant, grant, startOcs } from '../support/ocs.ts';
import { Root } from '../support/root.ts';
import { checked, untilStored } from './scene.ts';

/** A second host, on a copy of the first one's root and with a charging server of its own, `seconds` later. */
async function afterCrash({ host: old }, seconds) {
  const [root, clock, ocs] = [new Root(), new FakeClock(), await startOcs()];
  // The journal's last checkpoint then has the time of the crash.
  const crashAt = Date.now() + old.clock.skew;
  if (cdrsOf(old).length === 0) await expect.poll(() => lastCheckpointOf(old)).toBeGreaterThanOrEqual(crashAt);
  cpSync(old.root.path, root.path, { recursive: true });
  root.remove('data/calls.sqlite-shm');
  clock.advance(old.clock.skew + seconds * 1000);
  const host = await startHost({ root, clock, config: { diameter: diameterConfig([ocs]) } });
  Object.assign(host.fixture, { clock });
  await host.untilMetric('diameter_peer_up', {}, 1);
  const [alice, bob] = [await host.connect('alice@x'), await host.connect('bob@x')];
  const pass = async (time) => {
    for (let left = time; left >= 0; left--) {
      await host.settle();
      await ocs.sync();
      if (left > 0) await host.advance(1000);
    }
  };
  return { host, ocs, alice, bob, pass };
}

const lastCheckpointOf = ({ root }) =>
  Number(/"time":(\d+)}\n$/.exec(readFileSync(root.at('data/cdr/open-calls.journal'), 'utf8'))?.[1]);

/** The real time that the test takes counts too, since the two hosts share only the wall clock. */
function expectAbout(seconds, wanted, since) {
  expect(seconds).toBeGreaterThanOrEqual(wanted - 1.5);
  expect(seconds).toBeLessThanOrEqual(wanted + 1 + (Date.now() - since) / 1000);
}

const secondsIn = (briefs) => briefs.reduce((sum, brief) => sum + Number(brief.split(' ')[1] ?? 0), 0);

test('the outage is charged once both parties have confirmed the call, and there is one CDR', async () => {
  const [before, since] = [await startCharging(), Date.now()];
  const { a } = await before.call();
  await untilStored(before.host, 1);
  await before.pass(40);
  await untilStored(before.host, 1);
  const { host, ocs, alice, bob, pass } = await afterCrash(before, 60);
  await checked(alice);
  await pass(0);
  expect(ocs.briefs).toEqual([]);
  await checked(bob);
  await pass(10);
  polite(bob);
  alice.follow(a, 'BYE', 3);
  const [cdr] = await untilCdrs(host, 1);
  const briefs = [...before.ocs.briefs, ...ocs.briefs];
  expect(briefs.map((brief) => brief.split(' ')[0])).toEqual(['I0', 'U1', 'U2', 'T3']);
  expect(ocs.requests[0].avps['Session-Id']).toBe(before.ocs.requests[0].avps['Session-Id']);
  expect(cdr).toMatchObject({
    cause: 'callerHungUp',
    charging: { usedSeconds: secondsIn(briefs), unconfirmedSeconds: 0 },
  });
  expectAbout(cdr.charging.usedSeconds, 110, since);
  expectAbout(cdr.durationSeconds, 110, since);
});

test('a call that has ended during the outage is billed only until the crash', async () => {
  const [before, since] = [await startCharging(), Date.now()];
  await before.call();
  await before.pass(10);
  await untilStored(before.host, 1);
  const { host, ocs, alice, bob } = await afterCrash(before, 3600);
  await checked(bob);
  await checked(alice, 481);
  const [cdr] = await untilCdrs(host, 1);
  expect(ocs.briefs).toEqual([`T1 ${cdr.charging.usedSeconds}`]);
  expect(cdr.cause).toBe('hostCrash');
  expectAbout(cdr.durationSeconds, 10, since);
});

test('an update that has had no answer is sent again as the same request', async () => {
  const before = await startCharging({ diameter: { timeout: '1m' } });
  before.ocs.answers = [grant(30), null];
  await before.call();
  await untilStored(before.host, 1);
  await before.pass(26);
  await untilStored(before.host, 1);
  const { ocs, alice, bob, pass } = await afterCrash(before, 1);
  await Promise.all([checked(alice), checked(bob)]);
  await pass(0);
  const [sent, repeated] = [before.ocs.requests[1], ocs.requests[0]];
  expect(ocs.briefs).toEqual(['U1 25']);
  expect([repeated.endToEnd, repeated.flags & Flag.retransmitted]).toEqual([sent.endToEnd, Flag.retransmitted]);
});

test('final units that have run out meanwhile end the call, and no more is charged', async () => {
  const before = await startCharging();
  before.ocs.answers = [finalGrant(20)];
  await before.call();
  await before.pass(5);
  await untilStored(before.host, 1);
  const { host, ocs, alice, bob, pass } = await afterCrash(before, 60);
  await Promise.all([checked(alice), checked(bob)]);
  await pass(1);
  await Promise.all([alice.next({ Type: 'BYE' }), bob.next({ Type: 'BYE' })]);
  expect(await untilCdrs(host, 1)).toMatchObject([{ cause: 'creditExhausted' }]);
  expect(ocs.briefs).toEqual(['T1 20']);
});

test('a snapshot that is older than its CDR bills nothing', async () => {
  const before = await startCharging();
  const { a } = await before.call();
  await untilStored(before.host, 1);
  const other = new DatabaseSync(before.host.root.at('data/calls.sqlite'));
  other.exec('BEGIN IMMEDIATE');
  before.alice.follow(a, 'BYE', 3);
  await before.over('I0', 'T1 0');
  const { host, ocs, bob, pass } = await afterCrash(before, 5);
  other.close();
  await bob.next({ Type: 'BYE' });
  await pass(0);
  expect([ocs.briefs, cdrsOf(host).length]).toEqual([[], 1]);
});

test('a transferred call has the CDRs that it would have had without the crash', async () => {
  const before = await startCharging({ config: { defaultSlp: 'call-services' } });
  const carol = await before.host.connect('carol@x');
  const { a, b } = await before.call();
  for (const party of [before.alice, before.bob, carol])
    party.onMessage = (message) =>
      !['RESPONSE', 'ACK'].includes(message.Type) && party.answer(message, 200, { Body: 'sdp' });
  before.bob.follow(b, 'REFER', 1, { 'Refer-To': carol.id });
  await before.host.untilMetric('transfers_total', { result: 'connected' }, 1);
  await untilCdrs(before.host, 1);
  await untilStored(before.host, 2);
  const { host, alice, pass } = await afterCrash(before, 1);
  await Promise.all([checked(alice), checked(await host.connect(carol.id))]);
  await host.untilMetric('calls_offered_total', {}, 2);
  alice.follow(a, 'BYE', 3);
  await host.untilMetric('calls', {}, 0);
  await pass(5);
  await host.restart();
  expect(cdrsOf(host).map(({ callee }) => callee)).toEqual(['bob@x', 'carol@x']);
});
