import { expect, test } from 'vitest';
import { CommandCode } from '../../src/charging/diameter/dictionary.ts';
import { killRunner } from '../support/neighbours.ts';
import { finalGrant, grant, result, usedIn } from '../support/ocs.ts';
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
