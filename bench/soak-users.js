// The soak's users. When a runner is killed, a request may fail but must be answered, and an established call must go on.
import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'slphost/client';
import { WebSocket } from 'ws';

const PATIENCE_MS = 15_000;

export const tally = {
  counts: {},
  failures: [],
  count: (what) => void (tally.counts[what] = (tally.counts[what] ?? 0) + 1),
  fail: (what) => void tally.failures.push(what),
};

async function inTime(what, promise) {
  let timer;
  const late = new Promise((resolve) => (timer = setTimeout(() => resolve(tally.fail(what)), PATIENCE_MS)));
  return Promise.race([promise, late]).finally(() => clearTimeout(timer));
}

/** A 408 is what the host gives in the place of an answer. */
async function answered(what, request) {
  const response = await inTime(`${what} has had no answer`, request);
  if (response?.Code === 408) tally.fail(`${what} has timed out`);
  tally.count(`${what} ${response?.Code}`);
  if (response?.Code >= 500) await sleep(50);
  return response?.Code;
}

/** A client, and its socket of the moment. */
async function user(url, userid, reconnect = true) {
  const line = {};
  class Watched extends WebSocket {
    constructor(address) {
      super(address);
      line.ws = this;
    }
  }
  return Object.assign(line, { client: await connect({ url, userid, reconnect, WebSocket: Watched }) });
}

/** How a call that has been answered comes to its end. */
const ENDINGS = {
  callerHangsUp: ({ call }) => call.hangUp(),
  calleeHangsUp: ({ leg }) => leg.hangUp(),
  async reInvite({ call }) {
    await answered('re-INVITE', call.request('INVITE', { body: 'again' }));
    call.hangUp();
  },
  async calleeReconnects({ call, callee }) {
    callee.ws.close();
    await answered('INFO', call.request('INFO'));
    call.hangUp();
  },
  calleeVanishes: ({ callee }) => callee.ws.terminate(),
};

/** Two users who call each other, one call after another. */
export async function pair(url, index, isOver) {
  const caller = await user(url, `caller${index}@localhost`);
  for (let generation = 0; !isOver(); generation++) {
    const isLast = (round) => round === 100;
    const vanishes = generation % 2 === 1;
    const callee = await user(url, `callee${index}.${generation}@localhost`, !vanishes);
    for (let round = randomInt(100); round <= 100 && !isOver(); round++) {
      const ending = isLast(round)
        ? vanishes
          ? 'calleeVanishes'
          : 'calleeReconnects'
        : Object.keys(ENDINGS)[randomInt(3)];
      await placeCall(caller, callee, ending);
    }
    callee.client.close();
  }
  caller.client.close();
}

async function placeCall(caller, callee, ending) {
  const fate = ['busy', 'cancelled'][randomInt(10)];
  const call = caller.client.call(callee.client.userid, {
    slp: randomInt(4) ? 'b2bua' : 'call-services',
    body: 'offer',
  });
  let leg;
  const stop = callee.client.on('call', (incoming) => {
    leg = incoming;
    leg.on('request', (request) => request.respond(200));
    leg.ring();
    if (fate === 'busy') leg.reject(486);
    else if (fate === 'cancelled') call.hangUp();
    else leg.answer({ body: 'answer' });
  });
  if ((await answered('INVITE', call.response)) === 200) {
    await sleep(randomInt(300));
    if (call.state !== 'established' || leg.state !== 'established') tally.fail('an established call has been lost');
    tally.count(ending);
    await ENDINGS[ending]({ call, leg, callee });
  }
  await inTime(`a caller's leg is left up (${fate ?? ending})`, call.ended);
  await inTime(`a callee's leg is left up (${fate ?? ending})`, leg?.ended);
  stop();
}

/** A member of a room, who joins it again when a kill has made it forget. */
export async function chatter(url, index, isOver) {
  const { client } = await user(url, `member${index}@localhost`);
  const inRoom = (method, headers) =>
    client.request(method, 'room@localhost', {
      slp: 'chatroom',
      body: 'hello',
      headers: { 'P-Asserted-Identity': client.userid, ...headers },
    });
  client.on('request', (request) => (tally.count('chat heard'), request.respond(200)));
  while (!isOver()) {
    if ((await answered('chat', inRoom('MESSAGE'))) === 404)
      await answered('join', inRoom('SUBSCRIBE', { Expire: 60 }));
    await answered('echo', client.request('MESSAGE', 'echo@localhost', { slp: 'echo', body: 'hello' }));
    await sleep(randomInt(200));
  }
  await sleep(500);
  client.close();
}
