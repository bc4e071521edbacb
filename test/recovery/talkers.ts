/** JSIP users who make charged calls, connect again when their host has gone, and note what really happens to each call. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { Party } from '../../src/sdk/testing/party.ts';
import { brief, usedIn } from '../support/ocs.ts';

/** A linear congruential generator. */
export function seeded(seed) {
  return () => (seed = (Math.imul(seed, 1_664_525) + 1_013_904_223) >>> 0) / 2 ** 32;
}

class Talker {
  /** By `DialogueID`: the calls that this user is in. */
  calls = new Map();
  #waits = new Map();
  #party;
  #isStopped = false;

  /** `urlOf` gives a host to connect to, if one is up. */
  constructor(id, urlOf, onInvite) {
    Object.assign(this, { id, urlOf, onInvite });
    this.connected = this.#connect();
  }

  async #connect() {
    for (this.#party = undefined; !this.#party && !this.#isStopped; await sleep(20))
      this.#party = await Party.connect(this.urlOf(), this.id).then(
        (party) => {
          party.onMessage = (message) => (this.#hear(party, message), true);
          party.inbox.splice(0).forEach(party.onMessage);
          void party.closed.then(() => (this.connected = this.#connect()));
          return party;
        },
        () => undefined,
      );
  }

  #hear(party, message) {
    const { Type, Code, DialogueID: id, CSeq } = message;
    const call = this.calls.get(id);
    if (Code >= 200) this.#waits.get(`${id} ${CSeq}`)?.(Code);
    if (Type === 'INVITE' && !call)
      return void this.onInvite(message, (code) => party.answer(message, code, { Body: 'answer' }));
    if (Type === 'BYE' && call) call.heardBye(this, id);
    if (Type !== 'RESPONSE' && Type !== 'ACK') party.answer(message, call ? 200 : 481);
  }

  /** Resolves to the final status, or to 0 if the connection ends first. */
  async ask(DialogueID, Type, CSeq, more) {
    await this.connected;
    const party = this.#party;
    if (!party) return 0;
    party.follow({ DialogueID }, Type, CSeq, more);
    if (Type === 'ACK') return 0;
    const key = `${DialogueID} ${CSeq}`;
    const answer = new Promise((resolve) => this.#waits.set(key, resolve));
    return Promise.race([answer, party.closed.then(() => 0)]).finally(() => this.#waits.delete(key));
  }

  stop() {
    this.#isStopped = true;
    this.#party?.ws.terminate();
  }
}

/** Each pair of users has a caller and a callee. `urlOf` is given a user's number. */
export async function startTalkers(pairs, urlOf, random) {
  const calls = [];
  const answer = (callee) => async (invite, respond) => {
    const call = calls[Number(/n(\d+)@/.exec(invite.From)[1])];
    await sleep(call.ringMs);
    callee.calls.set((call.calleeDialogue = invite.DialogueID), call);
    respond(200);
  };
  const users = Array.from({ length: 2 * pairs }, (_, at) => {
    const user = new Talker(
      `user${at}@x`,
      () => urlOf(at),
      (...invite) => answer(user)(...invite),
    );
    return user;
  });
  await Promise.all(users.map(({ connected }) => connected));

  /** One call's whole life. Either party hangs up, and forgets the call at once. */
  async function place(pair, longestMs) {
    const [caller, callee] = users.slice(2 * pair);
    const [ringMs, talkMs, callerHangsUp] = [random() * 300, random() * longestMs, random() < 0.5];
    const call = { number: calls.length, ringMs };
    const id = `call${calls.push(call)}`;
    call.heardBye = (user, dialogue) => {
      user.calls.delete(dialogue);
      if (call.hungUpAt === undefined) call.lostAt ??= Date.now();
    };
    caller.calls.set(id, call);
    const headers = {
      'Request-URI': callee.id,
      From: `n${call.number}@x`,
      To: callee.id,
      Router: 'x;type=call-services',
    };
    if ((await caller.ask(id, 'INVITE', 1, { ...headers, Body: 'offer' })) === 200) {
      call.answeredAt = Date.now();
      await caller.ask(id, 'ACK', 2, { RelatedID: 1 });
      await sleep(talkMs / 2);
      if ((await caller.ask(id, 'INFO', 3)) === 481) call.lostAt ??= Date.now();
      await sleep(talkMs / 2);
      const [user, dialogue] = callerHangsUp ? [caller, id] : [callee, call.calleeDialogue];
      await user.connected;
      user.calls.delete(dialogue);
      call.hungUpAt = Date.now();
      if ((await user.ask(dialogue, 'BYE', 4)) === 481) call.lostAt ??= Date.now();
    } else {
      caller.calls.delete(id);
      await sleep(100);
    }
  }

  let isOver = false;
  let work = [];
  return {
    calls,
    /** Keeps this many calls going. */
    run(count, longestMs) {
      work = Array.from({ length: count }, async (_, at) => {
        while (!isOver) await place(at % pairs, longestMs);
      });
    },
    async finish() {
      isOver = true;
      await Promise.all(work);
    },
    stop: () => users.forEach((user) => user.stop()),
  };
}

/** A call may be lost only if a kill has come within a second of its answer. Returns how many have lived through a kill. */
export function expectNoneLost(calls, kills) {
  const established = calls.filter(({ answeredAt }) => answeredAt !== undefined);
  const wasNew = ({ answeredAt }) => kills.some((at) => answeredAt > at - 1000 && answeredAt < at + 1000);
  expect(established.filter((call) => call.lostAt !== undefined && !wasNew(call))).toEqual([]);
  return established.filter(
    ({ answeredAt, hungUpAt, lostAt }) => !lostAt && kills.some((at) => answeredAt < at && at < hungUpAt),
  ).length;
}

/** A charging server counts a repeated request once (RFC 8506 §5.7), so a repeat must say the same as the first. */
export function expectBooksToAgree(calls, cdrs, requests) {
  const sessions = Map.groupBy(requests, ({ avps }) => avps['Session-Id']);
  const byCall = Map.groupBy(cdrs, ({ caller }) => calls[Number(/n(\d+)@/.exec(caller)[1])]);
  expect([...byCall.values()].filter(({ length }) => length > 1)).toEqual([]);
  expect(calls.filter((call) => call.answeredAt !== undefined && !byCall.has(call))).toEqual([]);
  for (const [call, [{ charging, durationSeconds, cause }]] of byCall) {
    const own = sessions.get(charging?.sessionId) ?? [];
    const distinct = [...Map.groupBy(own, ({ avps }) => avps['CC-Request-Number']).values()];
    const what = JSON.stringify({ call, charging, durationSeconds, cause, own: own.map(brief) });
    sessions.delete(charging?.sessionId);
    for (const repeats of distinct) expect(new Set(repeats.map(brief)).size, what).toBe(1);
    if (charging) expect(distinct.map(([{ avps }]) => avps['CC-Request-Type']).join(''), what).toMatch(/^(12*)?3$/);
    expect(
      distinct.reduce((sum, [request]) => sum + (usedIn(request) ?? 0), 0),
      what,
    ).toBe(charging?.usedSeconds ?? 0);
    if (call.answeredAt === undefined || call.lostAt !== undefined) continue;
    // The bounds leave room for a busy machine, and are well under the time that a host is down.
    const seconds = (call.hungUpAt - call.answeredAt) / 1000;
    expect(durationSeconds, what).toBeLessThan(seconds + 2);
    if (cause !== 'hostCrash') expect(durationSeconds, what).toBeGreaterThan(seconds - 2);
  }
  expect([...sessions.values()].map((own) => own.map(brief))).toEqual([]);
}
