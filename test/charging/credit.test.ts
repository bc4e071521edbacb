import { describe, expect, test } from 'vitest';
import { CommandCode } from '../../src/charging/diameter/dictionary.ts';
import { got, polite } from '../shipped/shipped.ts';
import { runnerOf } from '../support/neighbours.ts';
import { finalGrant, grant, MSCC, result } from '../support/ocs.ts';
import { call as http } from '../support/web.ts';
import { cdrsOf, PROFILES, profiles, startCharging } from './scene.ts';

const sessionOf = (ocs) => ocs.requests[0].avps['Session-Id'];

test('credit is asked for before the callee rings, renewed in time, and counted from the answer', async () => {
  const { host, ocs, alice, bob, dial, pass, over } = await startCharging();
  ocs.answers = [null];
  const invite = dial();
  await pass(1);
  expect([ocs.briefs, await got(host, bob)]).toEqual([['I0'], []]);
  ocs.answer(ocs.requests[0], grant(30));
  const leg = await bob.next({ Type: 'INVITE' });
  bob.answer(leg, 180);
  await pass(7);
  bob.answer(leg, 200, { Body: 'answer' });
  await host.settle();
  alice.follow(invite, 'ACK', 2, { RelatedID: 1 });
  await pass(24);
  expect(ocs.briefs).toEqual(['I0']);
  await pass(27.5);
  alice.follow(invite, 'BYE', 3);

  const cdr = await over('I0', 'U1 25', 'U2 25', 'T3 2');
  expect(cdr).toMatchObject({
    version: 1,
    type: 'session',
    tenant: 'default',
    slp: 'call-services',
    callType: 'MobileOriginating',
    subscriber: 'alice@x',
    caller: /alice@x/,
    callee: /bob@x/,
    durationSeconds: 51.5,
    cause: 'callerHungUp',
    closedBy: 'plugin',
    legs: [
      { name: 'caller', code: 200, concludedAt: /Z$/ },
      { name: 'callee', code: 200, requestedAt: /Z$/ },
    ],
    charging: { sessionId: sessionOf(ocs), grantedSeconds: 90, usedSeconds: 52, unconfirmedSeconds: 0 },
  });
  expect(Date.parse(cdr.answeredAt) - Date.parse(cdr.startedAt)).toBe(8000);
  expect(ocs.requests.at(-1).avps).toMatchObject({ 'Termination-Cause': 1, [MSCC]: { 'Reporting-Reason': 2 } });
});

test('a grant is renewed before its validity runs out, even while the callee rings', async () => {
  const { ocs, bob, dial, pass, over } = await startCharging();
  ocs.answers = [grant(600, { 'Validity-Time': 12 })];
  dial();
  const leg = await bob.next();
  await pass(7);
  expect(ocs.requests[1].avps[MSCC]['Reporting-Reason']).toBe(4);
  bob.answer(leg, 486);
  expect(await over('I0', 'U1 0', 'T2 0')).toMatchObject({ cause: 'notAnswered', durationSeconds: 0 });
});

test.each([
  [{ To: 'tel:0800' }],
  [{ To: 'tel:0800', 'Request-URI': 'tel:0800', Router: 'x;type=call-services, bob@x' }],
])('a call is rated for the party that rings, whatever else the caller writes: %j', async (headers) => {
  const { ocs, alice, call, over } = await startCharging();
  alice.follow((await call(headers)).a, 'BYE', 3);
  expect(await over('I0', 'T1 0')).toMatchObject({ callee: 'bob@x', legs: [{}, { party: 'bob@x' }] });
  expect(ocs.requests[0].avps['Service-Information']['IMS-Information']['Called-Party-Address']).toBe('sip:bob@x');
});

test('a call from the HTTP trigger is charged from the moment that both parties are in it', async () => {
  const { host, pass, over } = await startCharging();
  const [a, b] = [polite(await host.connect('1@localhost')), polite(await host.connect('2@localhost'))];
  await http(host, 'GET /sentinel-sip?subscriber=447&cgpn=1&cdpn=2');
  const first = await a.next({ Type: 'INVITE' });
  a.answer(first, 200);
  const second = await b.next({ Type: 'INVITE' });
  await pass(4);
  b.answer(second, 200);
  await pass(3);
  a.follow(first, 'BYE', 1);
  expect(await over('I0', 'T1 3')).toMatchObject({ caller: 'tel:1', callee: 'tel:2', durationSeconds: 3 });
});

describe('when credit runs out', () => {
  test.each([
    ['4012', result(4012), ['I0']],
    ['an unknown user', result(5030), ['I0']],
    ['4012 for the service alone', { ...result(2001), [MSCC]: result(4012) }, ['I0', 'T1 0']],
    ['a grant of nothing', grant(0), ['I0', 'T1 0']],
  ])('%s refuses the call', async (_, answer, briefs) => {
    const { host, ocs, alice, bob, dial, over } = await startCharging({ charging: { ContinueCallOnOCSFailure: true } });
    ocs.answers = [answer];
    const invite = dial();
    await alice.next({ Code: 402 });
    alice.follow(invite, 'ACK', 2, { RelatedID: 1 });
    expect(await over(...briefs)).toMatchObject({ cause: 'noCredit', charging: { outcome: 'refused' } });
    expect(await got(host, bob)).toEqual([]);
  });

  test('the HTTP trigger answers callRefused, and nobody rings', async () => {
    const { host, ocs, over } = await startCharging();
    const party = polite(await host.connect('1@localhost'));
    ocs.answers = [result(4012)];
    expect((await http(host, 'GET /sentinel-sip?subscriber=447&cgpn=1&cdpn=2')).body).toBe('callRefused');
    expect(await over('I0')).toMatchObject({ callType: 'NetworkInitiated', serviceIdentifier: 4, cause: 'noCredit' });
    expect(ocs.requests[0].avps['Subscription-Id']).toEqual({
      'Subscription-Id-Type': 0,
      'Subscription-Id-Data': '447',
    });
    expect(await got(host, party)).toEqual([]);
  });

  test.each([
    ['final units end the call when they do', [grant(10), finalGrant(8)], 13, ['I0', 'U1 5', 'T2 8']],
    ['a refused update ends the call', [grant(10), result(4012)], 5, ['I0', 'U1 5', 'T2 0']],
  ])('%s', async (_, answers, seconds, briefs) => {
    const { host, ocs, alice, bob, call, pass, over } = await startCharging();
    ocs.answers = answers;
    await call();
    await pass(seconds - 1);
    expect(await got(host, alice)).toEqual([]);
    await pass(1);
    expect([await got(host, alice), await got(host, bob)]).toEqual([['BYE'], ['BYE']]);
    expect(await over(...briefs)).toMatchObject({ cause: 'creditExhausted', durationSeconds: seconds });
  });
});

describe('the server', () => {
  test('has a session re-authorised, and every leg is refreshed', async () => {
    const { host, ocs, alice, bob, call, pass, settle } = await startCharging({ profile: { SessionRefresh: {} } });
    await call();
    await pass(6);
    alice.wantsUpdates = bob.wantsUpdates = true;
    expect(await ocs.ask(CommandCode.reAuth, sessionOf(ocs))).toBe(2002);
    await settle();
    expect(ocs.briefs).toEqual(['I0', 'U1 6']);
    expect(ocs.requests[1].avps[MSCC]['Reporting-Reason']).toBe(7);
    for (const party of [alice, bob]) expect(await got(host, party)).toEqual([expect.stringMatching(/UPDATE|INVITE/)]);
  });

  test('aborts a session, and the call ends', async () => {
    const { host, ocs, alice, bob, call, pass, over } = await startCharging();
    await call();
    await pass(6);
    expect(await ocs.ask(CommandCode.abortSession, sessionOf(ocs))).toBe(2001);
    expect([await got(host, alice), await got(host, bob)]).toEqual([['BYE'], ['BYE']]);
    expect(await over('I0', 'T1 6')).toMatchObject({ cause: 'aborted' });
    expect(await ocs.ask(CommandCode.abortSession, sessionOf(ocs))).toBe(5002);
    expect(await ocs.ask(999)).toBe(3001);
  });

  test('may say that a call needs no credit', async () => {
    const { ocs, alice, call, pass, over } = await startCharging();
    ocs.answers = [result(4011)];
    const { a } = await call();
    await pass(2);
    alice.follow(a, 'BYE', 3);
    expect(await over('I0')).toMatchObject({ durationSeconds: 2, charging: { outcome: 'notRequired' } });
  });
});

describe('a session is ended once', () => {
  test('if the caller cancels before the first answer', async () => {
    const { host, ocs, alice, bob, dial, settle, over } = await startCharging();
    ocs.answers = [null];
    const invite = dial();
    await settle();
    alice.follow(invite, 'CANCEL', 2, { RelatedID: 1 });
    await settle();
    alice.follow(invite, 'ACK', 3, { RelatedID: 1 });
    ocs.answer(ocs.requests[0], grant(30));
    expect(await over('I0', 'T1 0')).toMatchObject({ cause: 'cancelled' });
    expect(await got(host, bob)).toEqual([]);
  });

  test('if the call ends while an update is under way', async () => {
    const { ocs, bob, call, pass, over } = await startCharging();
    ocs.answers = [grant(10), null];
    const { b } = await call();
    await pass(6);
    bob.follow(b, 'BYE', 1);
    await pass(1);
    expect(ocs.briefs).toEqual(['I0', 'U1 5']);
    ocs.answer(ocs.requests[1], grant(30));
    expect(await over('I0', 'U1 5', 'T2 1')).toMatchObject({ cause: 'calleeHungUp', charging: { usedSeconds: 6 } });
  });

  test('if the callee never responds', async () => {
    const { host, dial, settle, over } = await startCharging({ diameter: { watchdog: '1h' } });
    dial();
    await settle();
    await host.advance(200_000);
    expect(await over('I0', 'T1 0')).toMatchObject({ cause: 'notAnswered' });
  });

  test('across a reload', async () => {
    const { host, alice, call, pass, over } = await startCharging();
    const { a } = await call();
    await host.save(PROFILES, profiles({ DisableCharging: true }));
    await pass(26);
    alice.follow(a, 'BYE', 3);
    expect(await over('I0', 'U1 25', 'T2 1')).toMatchObject({ closedBy: 'plugin' });
  });

  test('if the runner dies under a plugin with onFailure: end', async () => {
    const files = { 'plugins/call-services/plugin.json': '{ "onFailure": "end" }' };
    const { host, call, pass, over } = await startCharging({ files });
    await call();
    await pass(3);
    process.kill(runnerOf(host, 'default').pid, 'SIGKILL');
    expect(await over('I0', 'T1 3')).toMatchObject({ closedBy: 'host', cause: 'pluginFailed', durationSeconds: 3 });
  });

  test('if the host is stopped', async () => {
    const { host, ocs, call, pass } = await startCharging();
    await call();
    await pass(3);
    await host.restart();
    expect(ocs.briefs).toEqual(['I0', 'T1 3']);
    expect(ocs.heard.at(-1)).toBe(CommandCode.disconnectPeer);
    expect(cdrsOf(host)).toMatchObject([{ durationSeconds: 3, closedBy: 'host', cause: 'pluginStopped' }]);
  });
});
