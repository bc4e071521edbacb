import { describe, expect, test } from 'vitest';
import { sdp } from '../support/phone.ts';
import { CALLEE, CALLER, serveSip, steps } from '../support/sipp.ts';

const LONG = 180_000;

async function expectAllEnded(host) {
  await host.untilTablesEmpty();
  expect([
    await host.metric('plugin_errors_total'),
    await host.metric('messages_dropped_total', { reason: 'malformed' }),
  ]).toEqual([0, 0]);
}

async function jsipCallee(host) {
  const bob = await host.connect('bob@localhost');
  bob.onMessage = (message) => {
    if (message.Type === 'INVITE') bob.answer(message, 180);
    if (message.Type !== 'ACK') bob.answer(message, 200, message.Type === 'INVITE' ? { Body: sdp('b') } : {});
    return true;
  };
}

/** Places calls, twenty at a time, and resolves to the codes of their INVITEs. */
async function jsipCalls(host, calls) {
  const alice = await host.connect('alice@x');
  const codes = [];
  let placed = 0;
  const place = () =>
    placed++ < calls && alice.start('INVITE', undefined, { 'Request-URI': 'bob@localhost', Body: sdp('a') });
  alice.onMessage = (message) => {
    if (message.CSeq !== 1 || !(message.Code >= 200)) return true;
    codes.push(message.Code);
    alice.follow(message, 'ACK', 2, { RelatedID: 1 });
    alice.follow(message, 'BYE', 3);
    place();
    return true;
  };
  for (let count = 0; count < 20; count++) place();
  await expect.poll(() => codes.length, { timeout: LONG }).toBe(calls);
  return new Set(codes);
}

describe.each(['udp', 'tcp'])('over %s', (transport) => {
  test('SIP to SIP, 5,000 calls offered at 500 a second', { timeout: LONG }, async () => {
    const host = await serveSip();
    const options = { transport, calls: 5000 };
    const bob = await host.sipp.callee('bob', CALLEE, options);
    const alice = await host.sipp.caller('bob', CALLER, { ...options, words: ['-r', 500] });
    await Promise.all([alice.passed(), bob.passed()]);
    await expectAllEnded(host);
  });

  test('SIP to JSIP', { timeout: LONG }, async () => {
    const host = await serveSip();
    await jsipCallee(host);
    await (await host.sipp.caller('bob', CALLER, { transport, calls: 1500, words: ['-r', 500] })).passed();
    await expectAllEnded(host);
  });

  test('JSIP to SIP', { timeout: LONG }, async () => {
    const host = await serveSip();
    const bob = await host.sipp.callee('bob', CALLEE, { transport, calls: 1500 });
    expect(await jsipCalls(host, 1500)).toEqual(new Set([200]));
    await bob.passed();
    await expectAllEnded(host);
  });
});

describe('with a tenth of the packets lost in each direction', () => {
  const { invited, answers, hungUpOn } = steps;
  // It does not ring, since SIPp knows a repeated INVITE only until it has sent a second response. A BYE may overtake
  // an ACK that has to be sent again.
  const callee = [invited(), answers, '<recv request="ACK" optional="true"/>', hungUpOn];
  const lossy = (...words) => ({
    calls: 1000,
    words: ['-lost', 10, '-max_retrans', 12, '-max_invite_retrans', 12, '-max_non_invite_retrans', 12, ...words],
  });

  /** SIPp forgets a call with its 200 to the BYE. If that is lost, the host repeats the BYE until Timer F. */
  const untilTimerF = (host) => expect.poll(() => host.metric('dialogues'), { timeout: 52_000, interval: 200 }).toBe(0);

  test('SIP to SIP', { timeout: LONG }, async () => {
    const host = await serveSip();
    const bob = await host.sipp.callee('bob', callee, lossy());
    const alice = await host.sipp.caller('bob', CALLER, lossy('-r', 500));
    const [stats] = await Promise.all([alice.passed(), bob.passed()]);
    expect(Math.min(stats['Retransmissions(C)'], await host.metric('sip_retransmissions_total'))).toBeGreaterThan(100);
    await untilTimerF(host);
    await expectAllEnded(host);
  });

  test('SIP to JSIP', { timeout: LONG }, async () => {
    const host = await serveSip();
    await jsipCallee(host);
    await (await host.sipp.caller('bob', CALLER, lossy('-r', 500))).passed();
    await expectAllEnded(host);
  });

  test('JSIP to SIP', { timeout: LONG }, async () => {
    const host = await serveSip();
    const bob = await host.sipp.callee('bob', callee, lossy());
    expect(await jsipCalls(host, 1000)).toEqual(new Set([200]));
    await bob.passed();
    await untilTimerF(host);
    await expectAllEnded(host);
  });
});
