import { describe, expect, test } from 'vitest';
import { CommandCode } from '../../src/charging/diameter/dictionary.ts';
import { got } from '../shipped/shipped.ts';
import { grant, imsOf, MSCC, result } from '../support/ocs.ts';
import { cdrsOf, startCharging, untilCdrs } from './scene.ts';

const FAILOVER = 'CC-Session-Failover';
const HANDLING = 'Credit-Control-Failure-Handling';
const hostsOf = ({ requests }) => requests.map(({ avps }) => avps['Destination-Host']);

describe('Destination-Host', () => {
  test('names the server that has answered, and is left out for one that stands in', async () => {
    const { ocs, second, alice, call, pass, over } = await startCharging({ servers: 2 });
    ocs.answers = [grant(30), null];
    const { a } = await call();
    await pass(29);
    alice.follow(a, 'BYE', 3);
    await over('I0', 'U1 25');
    expect([hostsOf(ocs), hostsOf(second)]).toEqual([
      [undefined, 'ocs.test'],
      [undefined, 'ocs2.test'],
    ]);
  });

  test.each([
    [1, ['far.test', undefined, 'ocs.test']],
    [undefined, ['far.test', 'far.test']],
  ])('behind an agent that cannot deliver, with a failover of %s, is %j', async (failover, hosts) => {
    const { ocs, alice, call, pass } = await startCharging();
    ocs.answers = [{ ...grant(30), 'Origin-Host': 'far.test', [FAILOVER]: failover }, result(3002)];
    const { a } = await call();
    await pass(26);
    alice.follow(a, 'BYE', 3);
    await pass(1);
    expect(hostsOf(ocs).slice(1)).toEqual(hosts);
  });
});

test.each([
  [{ [HANDLING]: 1 }, false, 'moves', 'goes on'],
  [{ [HANDLING]: 2 }, true, 'moves', 'ends'],
  [{ [HANDLING]: 0 }, true, 'stays', 'ends'],
  [{ [FAILOVER]: 0 }, true, 'stays', 'goes on'],
])(
  'after %j, and ContinueCallOnOCSFailure %s, a failed update %s and the call %s',
  async (rule, lenient, way, fate) => {
    const scene = await startCharging({ servers: 2, charging: { ContinueCallOnOCSFailure: lenient } });
    const { host, ocs, second, alice, call, pass } = scene;
    ocs.answers = [{ ...grant(30), ...rule }, null];
    second.answers = [null];
    await call();
    await pass(32);
    expect([second.briefs[0], await got(host, alice)]).toEqual([
      way === 'moves' ? 'U1 25' : undefined,
      fate === 'ends' ? ['BYE'] : [],
    ]);
  },
);

test.each([
  [1, false, ['INVITE']],
  [0, true, []],
])('a first failure with the handling %i overrules ContinueCallOnOCSFailure %s', async (handling, lenient, rings) => {
  const { host, ocs, bob, dial, settle } = await startCharging({ charging: { ContinueCallOnOCSFailure: lenient } });
  ocs.answers = [{ ...result(5012), [HANDLING]: handling }];
  dial();
  await settle();
  expect([ocs.briefs, await got(host, bob)]).toEqual([['I0'], rings]);
});

test.each([
  [12, 18, 0],
  [0, 30, 3],
  [30, 25, 0],
])('a Time-Quota-Threshold of %i in 30 s brings the update after %i s', async (threshold, seconds, reason) => {
  const { ocs, call, pass } = await startCharging();
  ocs.answers = [grant(30, { 'Time-Quota-Threshold': threshold })];
  await call();
  await pass(31);
  expect(ocs.briefs).toEqual(['I0', `U1 ${seconds}`]);
  expect(ocs.requests[1].avps[MSCC]['Used-Service-Unit']['Reporting-Reason']).toBe(reason);
});

describe('seconds that no server has taken', () => {
  test.each([
    [3005, 'T2 25', 0],
    [3009, 'T2 25', 0],
    [5002, 'T2 0', 25],
    [5012, 'T2 0', 25],
    [4012, 'T2 0', 0],
  ])('in an update that gets %i lead to %s, and %i are unconfirmed', async (resultCode, last, unconfirmedSeconds) => {
    const { ocs, call, pass, over } = await startCharging();
    ocs.answers = [grant(30), result(resultCode)];
    await call();
    await pass(25);
    const { charging } = await over('I0', 'U1 25', last);
    expect(charging).toMatchObject({ resultCode, usedSeconds: 25, unconfirmedSeconds });
  });

  test.each([result(5002), null])('in a last request that gets %j are unconfirmed', async (answer) => {
    const { host, ocs, alice, call, pass } = await startCharging();
    ocs.lastAnswers = [answer];
    const { a } = await call();
    await pass(7);
    alice.follow(a, 'BYE', 3);
    await pass(3);
    await untilCdrs(host, 1);
    expect(cdrsOf(host)).toMatchObject([{ durationSeconds: 7, charging: { usedSeconds: 7, unconfirmedSeconds: 7 } }]);
  });
});

test('the units of our own service count, and a vendor’s result is a result', async () => {
  const { ocs, alice, call, dial, pass, host } = await startCharging();
  const units = (service, seconds) => ({
    'Service-Identifier': service,
    'Granted-Service-Unit': { 'CC-Time': seconds },
  });
  ocs.answers = [{ ...result(2001), [MSCC]: [units(9, 900), units(1, 20)] }];
  await call();
  await pass(15);
  expect(ocs.briefs).toEqual(['I0', 'U1 15']);
  ocs.answers = [{ 'Experimental-Result': { 'Vendor-Id': 10415, 'Experimental-Result-Code': 5030 } }];
  dial();
  await alice.next({ Code: 402 });
  expect(await untilCdrs(host, 1)).toMatchObject([{ charging: { resultCode: 5030 } }]);
});

test('an answer repeats each Proxy-Info, in order', async () => {
  const { ocs } = await startCharging();
  const infos = ['000001184000000c72656c61', '000000214000000c00ff00ff'];
  expect(await ocs.ask(CommandCode.reAuth, 'none', { 'Proxy-Info': infos })).toBe(5002);
  expect(ocs.lastReply.avps['Proxy-Info']).toEqual(infos);
});

test.each([
  [200, 0],
  [603, 603],
  [302, -302],
])('after the callee’s %i, the last request has the Cause-Code %i', async (code, causeCode) => {
  const { ocs, alice, bob, dial, settle } = await startCharging();
  const invite = dial();
  bob.answer(await bob.next(), code);
  await alice.next({ Code: code });
  if (code === 200) alice.follow(invite, 'BYE', 2);
  await settle();
  expect(ocs.requests.map((request) => imsOf(request)['Cause-Code'])).toEqual([undefined, causeCode]);
});
