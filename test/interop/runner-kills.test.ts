/** A host in its own process, on the real clock, whose runner is killed every two seconds. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { PROFILES, profiles, untilCdrs } from '../charging/scene.ts';
import { polite } from '../shipped/shipped.ts';
import { startCluster, untilNothingLeft } from '../support/cluster.ts';
import { serve } from '../support/command.ts';
import { diameterConfig, grant, startOcs, usedIn } from '../support/ocs.ts';
import { call as http } from '../support/web.ts';

const KILLS = Number(process.env.KILLS ?? 8);
const CALLERS = 200;

async function killRunners(host) {
  const { body } = await http(host, 'GET /runtime/v1/stack', { headers: { Accept: 'application/json' } });
  for (const { pid } of body.runners) process.kill(pid, 'SIGKILL');
  return body.runners.length;
}

/** Two users with many calls between them. The number in `From` names each call. */
function talkers(alice, bob) {
  const calls = [];
  const byDialogue = new Map();
  const waits = new Map();
  const note = (message) => {
    const call = byDialogue.get(message.DialogueID);
    if (message.Type === 'BYE' && !call.isEnding) call.isLost = true;
    return call;
  };
  alice.onMessage = (message) => {
    note(message);
    if (message.Type === 'BYE') alice.answer(message, 200);
    if (message.Code >= 200) waits.get(`${message.DialogueID} ${message.CSeq}`)?.(message.Code);
    return true;
  };
  bob.onMessage = (message) => {
    if (!byDialogue.has(message.DialogueID)) byDialogue.set(message.DialogueID, calls[numberIn(message.From)]);
    const call = note(message);
    if (message.Type === 'BYE') call.calleeHasBye = true;
    if (message.Type === 'INFO') call.infos++;
    if (message.Type !== 'ACK' && message.Type !== 'RESPONSE') bob.answer(message, 200, { Body: message.Body });
    return true;
  };
  const codeOf = ({ DialogueID, CSeq }) => new Promise((resolve) => waits.set(`${DialogueID} ${CSeq}`, resolve));

  async function place(slp, talkMs) {
    const call = { slp, number: calls.length, infos: 0 };
    const invite = alice.start('INVITE', slp, { From: `n${call.number}@x`, Body: 'offer' });
    calls.push(call);
    byDialogue.set(invite.DialogueID, call);
    call.code = await codeOf(invite);
    alice.follow(invite, 'ACK', 2, { RelatedID: 1 });
    if (call.code !== 200) return sleep(100);
    await sleep(talkMs / 2);
    call.codes = [await codeOf(alice.follow(invite, 'INVITE', 3, { Body: 'hold' }))];
    alice.follow(invite, 'ACK', 4, { RelatedID: 3 });
    call.codes.push(await codeOf(alice.follow(invite, 'INFO', 5)));
    await sleep(talkMs / 2);
    call.isEnding = true;
    call.codes.push(await codeOf(alice.follow(invite, 'BYE', 6)));
  }
  return { calls, place };
}

const numberIn = (text) => Number(/n(\d+)@/.exec(text)[1]);

test(
  'under load no established call is lost, and CDRs and credit sessions agree with the calls',
  async () => {
    const ocs = await startOcs();
    ocs.answers = Array.from({ length: 50_000 }).fill(grant(7));
    const host = await serve({
      shipped: ['b2bua', 'call-services'],
      files: { [PROFILES]: profiles() },
      config: { diameter: diameterConfig([ocs]) },
    });
    await host.untilMetric('diameter_peer_up', {}, 1);
    const { calls, place } = talkers(await host.connect('alice@x'), await host.connect('bob@x'));
    let kills = 0;
    const caller = async (_, index) => {
      for (let round = index; kills < KILLS; round++)
        await place(index % 2 ? 'b2bua' : 'call-services', (round * 7919) % (round % 3 ? 200 : 5000));
    };
    const killer = async () => {
      while (kills < KILLS) kills += await sleep(2000).then(() => killRunners(host));
    };
    await Promise.all([killer(), ...Array.from({ length: CALLERS }, caller)]);
    await host.untilTablesEmpty();
    await host.untilMetric('credit_sessions', {}, 0);

    const established = calls.filter(({ code }) => code === 200);
    const isWhole = (call) =>
      !call.isLost && call.calleeHasBye && call.infos === 1 && call.codes.join() === '200,200,200';
    expect(established.filter((call) => !isWhole(call))).toEqual([]);
    for (const slp of ['b2bua', 'call-services'])
      expect(await host.metric('calls_outlived_total', { slp })).toBeGreaterThan(KILLS);

    const sessions = Map.groupBy(ocs.requests, ({ avps }) => avps['Session-Id']);
    const cdrs = await untilCdrs(host, sessions.size);
    const answered = cdrs.filter(({ answeredAt }) => answeredAt);
    expect(answered.map(({ caller, cause }) => `${numberIn(caller)} ${cause}`).sort()).toEqual(
      established.flatMap(({ slp, number }) => (slp === 'call-services' ? `${number} callerHungUp` : [])).sort(),
    );
    expect(new Set(cdrs.map(({ caller }) => caller)).size).toBe(cdrs.length);
    for (const { charging, durationSeconds } of cdrs) {
      const requests = sessions.get(charging.sessionId);
      expect(requests.map(({ avps }) => avps['CC-Request-Type']).join('')).toMatch(/^12*3$/);
      expect(requests.reduce((sum, request) => sum + (usedIn(request) ?? 0), 0)).toBe(charging.usedSeconds);
      expect(Math.abs(charging.usedSeconds - durationSeconds)).toBeLessThanOrEqual(1);
    }
    const outlived = await host.metric('calls_outlived_total');
    console.log({ kills, calls: calls.length, established: established.length, outlived, cdrs: cdrs.length });
  },
  KILLS * 2000 + 90_000,
);

test('a call across two nodes goes on when the runners of both are killed', async () => {
  const { nodes } = await startCluster({ count: 2 });
  const [alice, bob] = [polite(await nodes[0].connect('alice@x')), polite(await nodes[1].connect('bob@x'))];
  const { a, b } = await alice.call(bob, 'b2bua');
  await Promise.all(nodes.map(killRunners));
  await nodes[0].untilMetric('calls_outlived_total', {}, 1);
  bob.follow(b, 'INVITE', 1, { Body: 'hold' });
  alice.answer(await alice.next({ Type: 'INVITE', Body: 'hold' }), 200, { Body: 'held' });
  await bob.next({ Code: 200, Body: 'held' });
  bob.follow(b, 'ACK', 2, { RelatedID: 1 });
  await alice.next({ Type: 'ACK' });
  alice.follow(a, 'BYE', 3);
  await Promise.all([alice.next({ Code: 200 }), bob.next({ Type: 'BYE' })]);
  await untilNothingLeft(...nodes);
});
