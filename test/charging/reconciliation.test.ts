import { expect, test } from 'vitest';
import { CommandCode } from '../../src/charging/diameter/dictionary.ts';
import { CONTINUE, route } from '../shipped/call-services.ts';
import { killRunner } from '../support/neighbours.ts';
import { finalGrant, grant, imsOf, result, usedIn } from '../support/ocs.ts';
import { webServer } from '../support/web.ts';
import { startCharging, untilCdrs } from './scene.ts';

const [ROUNDS, AT_ONCE] = [10, 100];
const ENDINGS = ['caller', 'callee', 'busy', 'cancel', 'abort', 'left'];

test('over 1,000 calls with random endings and runner kills, sessions, CDRs and calls agree', async () => {
  let seed = 32299;
  const pick = (choices) => choices[(seed = (seed * 48271) % (2 ** 31 - 1)) % choices.length];
  const { host, ocs, alice, bob, dial, pass, settle } = await startCharging({
    config: { tenants: { default: { limits: { queueTime: '20d' } } } },
  });
  /** By the number in `From`. `talked` is in seconds, as the caller has seen them. */
  const calls = new Map();
  const byDialogue = new Map();
  const numberIn = (text) => Number(/n(\d+)@/.exec(text)[1]);
  const sessionsOf = () =>
    Map.groupBy(ocs.requests, ({ avps }) =>
      numberIn(avps['Service-Information']['IMS-Information']['Calling-Party-Address']),
    );
  const stop = (call) => (call.talked ??= (host.clock.now() - (call.answeredAt ?? host.clock.now())) / 1000);

  alice.onMessage = (message) => {
    const call = byDialogue.get(message.DialogueID);
    const isFinal = message.Code >= 200 && message.CSeq === 1;
    if (isFinal) alice.follow(message, 'ACK', 2, { RelatedID: 1 });
    if (isFinal && message.Code === 200) call.answeredAt = host.clock.now();
    if (message.Type === 'BYE') alice.answer(message, 200);
    if (message.Type === 'BYE' || (isFinal && message.Code > 200)) stop(call);
    return true;
  };
  bob.onMessage = (message) => {
    if (message.Type === 'BYE' || message.Type === 'CANCEL') bob.answer(message, 200);
    if (message.Type !== 'INVITE') return true;
    const call = Object.assign(calls.get(numberIn(message.From)), { leg: message });
    return bob.answer(message, { busy: 486, cancel: 180 }[call.ending] ?? 200);
  };
  function end(call, sessions) {
    const { ending, invite, leg, number } = call;
    if (call.talked !== undefined) return;
    if (ending === 'callee') bob.follow(leg, 'BYE', 1);
    else if (ending === 'abort') void ocs.ask(CommandCode.abortSession, sessions.get(number)[0].avps['Session-Id']);
    else if (ending === 'cancel') alice.follow(invite, 'CANCEL', 3, { RelatedID: 1 });
    else alice.follow(invite, 'BYE', 3);
    if (ending === 'caller' || ending === 'left') stop(call);
  }

  /** The ringing calls end. The others go on, and are with the next instance by the end. */
  async function killUnder(batch) {
    const talking = batch.filter(({ answeredAt, talked }) => answeredAt !== undefined && talked === undefined);
    const offered = await host.metric('calls_offered_total');
    await killRunner(host);
    await settle();
    expect(talking.filter(({ talked }) => talked !== undefined)).toEqual([]);
    expect(await host.metric('calls_offered_total')).toBe(offered + talking.length);
  }

  const answers = [grant(4), grant(4), grant(30), grant(30), grant(30), finalGrant(2), result(4012), result(5012)];
  ocs.answers = Array.from({ length: 10 * ROUNDS * AT_ONCE }, () => pick(answers));
  for (let round = 0; round < ROUNDS; round++) {
    const batch = Array.from({ length: AT_ONCE }, () => {
      const number = calls.size;
      const call = { number, ending: pick(ENDINGS), at: pick([1, 2, 3, 4]), invite: dial({ From: `n${number}@x` }) };
      calls.set(number, call);
      byDialogue.set(call.invite.DialogueID, call);
      return call;
    });
    for (let second = 1; second <= 4; second++) {
      await pass(1);
      const sessions = sessionsOf();
      for (const call of batch) if (call.at === second && call.ending !== 'left') end(call, sessions);
      await settle();
      if (second === round % 5) await killUnder(batch);
    }
    for (const call of batch) end(call);
    await settle();
  }

  const cdrs = Map.groupBy(await untilCdrs(host, calls.size), ({ caller }) => numberIn(caller));
  const sessions = sessionsOf();
  expect(new Set(ocs.requests.map(({ avps }) => avps['Session-Id'])).size).toBe(ROUNDS * AT_ONCE);
  for (const { number, talked } of calls.values()) {
    const [{ charging, durationSeconds, cause }] = cdrs.get(number);
    const requests = sessions.get(number);
    const reported = requests.reduce((sum, request) => sum + (usedIn(request) ?? 0), 0);
    expect(requests.map(({ avps }) => avps['CC-Request-Type']).join('')).toMatch(
      charging.grantedSeconds > 0 ? /^12*3$/ : /^1$/,
    );
    expect(requests.map(({ avps }) => [avps['Session-Id'], avps['CC-Request-Number']])).toEqual(
      requests.map((_, index) => [charging.sessionId, index]),
    );
    expect([reported, charging.usedSeconds, durationSeconds], `${number} ${cause}`).toEqual([talked, talked, talked]);
  }
  expect(new Set([...cdrs.values()].map(([{ cause }]) => cause)).size).toBe(9);
  expect(await host.metric('credit_sessions')).toBe(0);
}, 180_000);

test('with forwards, re-routes, transfers and plugin deaths, each number is charged the seconds that its party talked', async () => {
  let seed = 8506;
  const pick = (choices) => choices[(seed = (seed * 48271) % (2 ** 31 - 1)) % choices.length];
  const NUMBERS = Array.from({ length: 8 }, (_, index) => `+4400${index}`);
  const anyone = () => `${pick(NUMBERS)}@x`;
  const web = await webServer(({ body }, response) => {
    const { notificationType, eventDescription } = JSON.parse(body);
    const isRouted =
      notificationType === 'CallDirection' &&
      { Busy: true, Disconnected: pick([true, false]) }[eventDescription.callEvent];
    response
      .writeHead(200, { 'Content-Type': 'application/json' })
      .end(JSON.stringify(isRouted ? route(anyone()) : CONTINUE));
  });
  const { host, ocs, alice, dial, pass, settle } = await startCharging({
    profile: { RestSendCallNotification: { DestinationUrl: web.origin, Timeout: 60 } },
    config: {
      egress: [web.origin],
      defaultSlp: 'call-services',
      tenants: { default: { limits: { queueTime: '20d' } } },
    },
  });
  ocs.answers = Array.from({ length: 20_000 }, () =>
    pick([grant(4), grant(30), grant(30), grant(30), grant(30), grant(30), finalGrant(3), result(4012)]),
  );
  const quiet = async () => {
    for (let before; before !== (before = `${web.requests.length} ${ocs.requests.length}`);) await settle();
  };

  /** The called parties' own view: the calls that each is in, and its seconds in those that have ended. */
  const [ringing, talks, seen] = [new Map(), new Map(), {}];
  function leave(id) {
    const { party, since } = talks.get(id) ?? {};
    const number = party?.id.replace('@x', '');
    if (talks.delete(id)) seen[number] = (seen[number] ?? 0) + (host.clock.now() - since) / 1000;
  }
  function hangUp(id) {
    talks.get(id)?.party.follow({ DialogueID: id }, 'BYE', 99);
    leave(id);
  }
  for (const number of NUMBERS) {
    const party = await host.connect(`${number}@x`);
    party.onMessage = (message) => {
      const { Type, DialogueID: id, Body } = message;
      if (Type === 'INVITE' && !talks.has(id))
        ringing.set(id, { party, message: (party.answer(message, 180), message) });
      else if (Type !== 'RESPONSE' && Type !== 'ACK')
        party.answer(message, 200, { Body: Type === 'INVITE' ? 'media' : undefined });
      if (Type === 'CANCEL' && ringing.has(id)) party.answer(ringing.get(id).message, 487);
      if (Type === 'CANCEL') ringing.delete(id);
      if (Type === 'BYE') leave(id);
      if (Type === 'NOTIFY' && Body.startsWith('SIP/2.0 200')) hangUp(id);
      return true;
    };
  }
  const calls = new Set();
  alice.onMessage = (message) => {
    const { Type, Code, CSeq } = message;
    if (Code >= 200 && CSeq === 1) alice.follow(message, 'ACK', 2, { RelatedID: 1 });
    if (Type !== 'RESPONSE' && Type !== 'ACK')
      alice.answer(message, 200, { Body: Type === 'INVITE' ? 'offer' : undefined });
    return true;
  };

  let cseq = 100;
  for (let second = 0; second < 40; second++) {
    for (let count = 0; count < 6; count++) calls.add(dial({ 'Request-URI': anyone() }));
    await quiet();
    for (const [id, { party, message }] of [...ringing]) {
      const code = pick([180, 200, 200, 486]);
      if (code === 180) continue;
      ringing.delete(id);
      party.answer(message, code, { Body: 'media' });
      if (code === 200) talks.set(id, { party, since: host.clock.now() });
    }
    await quiet();
    await pass(1);
    for (const [id, { party }] of [...talks]) {
      const step = pick(['talk', 'talk', 'talk', 'talk', 'hang up', 'transfer']);
      if (step === 'hang up') hangUp(id);
      if (step === 'transfer') party.follow({ DialogueID: id }, 'REFER', ++cseq, { 'Refer-To': anyone() });
    }
    await quiet();
    if (second % 9 === 8) await killRunner(host).then(quiet);
  }
  for (const call of calls) alice.follow(call, 'BYE', 3);
  await quiet();
  await host.untilTablesEmpty();
  await quiet();

  const sum = (pairs) => pairs.reduce((sums, [key, seconds]) => ({ ...sums, [key]: (sums[key] ?? 0) + seconds }), {});
  const charged = sum(
    ocs.requests.map((request) => [imsOf(request)['Called-Party-Address'].slice(4), usedIn(request) ?? 0]),
  );
  const cdrs = await untilCdrs(host, new Set(ocs.requests.map((request) => imsOf(request)['User-Session-Id'])).size);
  expect(talks.size).toBe(0);
  expect(charged).toEqual(seen);
  expect(sum(cdrs.map(({ callee, durationSeconds }) => [callee.replace('@x', ''), durationSeconds]))).toEqual(seen);
  expect(cdrs.map(({ cause }) => cause)).toEqual(
    expect.arrayContaining([
      'transferred',
      'calleeHungUp',
      'callerHungUp',
      'noCredit',
      'creditExhausted',
      'pluginFailed',
    ]),
  );
  expect(cdrs.filter(({ legs }) => legs.some(({ code }) => code === 486)).length).toBeGreaterThan(20);
  expect(cdrs.filter(({ legs }) => legs.filter(({ code }) => code === 200).length > 2).length).toBeGreaterThan(5);
  expect(await host.metric('credit_sessions')).toBe(0);
}, 180_000);
