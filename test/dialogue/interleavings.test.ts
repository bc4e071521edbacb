/**
 * Two parties bridged by the real b2bua in a real isolate. The sockets and the link to the isolate are queues that the
 * test moves itself, so that a seed decides every crossing of two messages, and a failure can be replayed.
 */
import { join } from 'node:path';
import * as fc from 'fast-check';
import { pino } from 'pino';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { PluginIsolate } from '../../dist/sandbox/runner/plugin-isolate.js';
import { StackStats } from '../../metrics/stats.ts';
import build from '../../sandbox/bundler/build.ts';
import { METHODS } from '../../sandbox/contract/protocol/message.ts';
import { parseCommands } from '../../sandbox/supervisor/commands.ts';
import { parseConfig } from '../../src/config/load.ts';
import { Stack } from '../../src/dialogue/stack.ts';
import { Peers } from '../../src/endpoints/jsip/peers.ts';
import { HandleTable } from '../../src/plugins/instance/handle-table.ts';
import { FakeClock } from '../../src/sdk/testing/fake-clock.ts';
import { Tenants } from '../../src/tenants/tenants.ts';
import { PROJECT } from '../support/root.ts';

const config = { current: parseConfig('jsip: { sessionTimer: 90s }') };
const reached = new Set();
let script;
let isolate;

beforeAll(async () => {
  const built = await build({
    folder: join(PROJECT, 'plugins/b2bua'),
    confFolder: join(PROJECT, 'conf/b2bua'),
    label: 'b2bua',
    limits: config.current.limits,
  });
  script = JSON.parse(Buffer.from(built.script));
});
afterAll(() => isolate?.dispose());

/** A client that sends whatever it is told to, and keeps the books. */
class Party {
  toHost = [];
  fromHost = [];
  /** By dialogue and CSeq, how many final responses each of our requests has had. */
  finals = new Map();
  requests = [];
  /** By dialogue: its INVITE, and whether the call is up, as far as this party knows. */
  calls = new Map();
  cseq = 0;

  constructor(id, world) {
    this.id = id;
    this.world = world;
  }

  connect() {
    if (this.events) return;
    this.world.peers.connect(
      { userid: this.id, tenant: this.world.tenant },
      {
        isOpen: true,
        unreadBytes: 0,
        listen: (events) => (this.events = events),
        send: (text) => this.fromHost.push(JSON.parse(text)),
        close: () => (this.events = undefined),
      },
    );
  }

  disconnect() {
    this.transmit(Infinity);
    this.read();
    this.events?.closed();
    this.events = undefined;
  }

  /** Past its grace the host owes it nothing, and it knows its calls to be over. */
  noteIfForgotten() {
    if (this.world.peers.user(this.id)) return;
    for (const [key, count] of this.finals) if (count === 0) this.finals.delete(key);
    this.calls.clear();
  }

  transmit(count) {
    for (const message of this.events ? this.toHost.splice(0, count) : []) {
      if (message.Type !== 'RESPONSE' && message.Type !== 'ACK')
        this.finals.set(`${message.DialogueID} ${message.CSeq}`, 0);
      this.events.frame(JSON.stringify(message));
    }
  }

  read() {
    for (const message of this.fromHost.splice(0)) {
      const { Type, Code, DialogueID, CSeq } = message;
      const call = this.calls.get(DialogueID);
      reached.add(`${this.id} ${Code ?? Type}`);
      if (Type === 'INVITE' && !call && this.id === 'bob') this.calls.set(DialogueID, { invite: message });
      if (Type === 'BYE' && call) call.isOver = true;
      if (Type !== 'RESPONSE' && Type !== 'ACK') this.requests.push(message);
      if (!(Code >= 200)) continue;
      expect(this.finals.get(`${DialogueID} ${CSeq}`), `${Code} answers an open request`).toBe(0);
      this.finals.set(`${DialogueID} ${CSeq}`, 1);
      if (call?.invite.From === this.id && call.invite.CSeq === CSeq && this.id === 'alice') call.isUp = Code < 300;
    }
  }

  request(Type, DialogueID, more) {
    const request = { Type, 'Request-URI': 'bob', From: this.id, To: 'bob', DialogueID, CSeq: ++this.cseq, ...more };
    this.toHost.push(request);
    return request;
  }

  call() {
    const id = `call${this.cseq}`;
    this.calls.set(id, { invite: this.request('INVITE', id) });
  }

  follow(method, which, Body) {
    const [id, call] = [...this.calls].at(-1 - (which % 2)) ?? [];
    if (!call) return;
    // On a dialogue that has ended, an INVITE or MESSAGE could start a new one; with this Request-URI it gets 481.
    this.request(method, id, { Body, 'Request-URI': 'in dialogue' });
    if (method === 'BYE') call.isOver = true;
  }

  respond(which, Code) {
    const index = which % this.requests.length;
    if (this.requests.length === 0) return;
    const { From, To, DialogueID, CSeq } = this.requests[index];
    if (Code >= 200) this.requests.splice(index, 1);
    this.toHost.push({ Type: 'RESPONSE', Code, From, To, DialogueID, CSeq });
  }
}

function createWorld() {
  const clock = new FakeClock();
  const stats = new StackStats(METHODS);
  const events = [];
  const stack = new Stack({ clock, stats, timers: config.current.jsip }, (_, request) =>
    request['Request-URI'] === 'bob' ? handles : { code: 481 },
  );
  const tenant = new Tenants(config.current, clock, pino({ enabled: false })).default;
  // The test's queues stand in for the event loop.
  tenant.scheduler.take = (reader, text) => reader.handle(text);
  const peers = new Peers({ clock, config, stack, stats }, () => undefined);
  const handles = new HandleTable(
    {
      prefix: 'out',
      post: (event) => events.push(event),
      postSoon: (event) => events.push(event),
      outboundRefusal() {},
      unbound() {},
      tracer: { adopted: () => false, opened() {} },
      refused() {},
      misplaced() {},
    },
    {
      open: (_, request) => (peers.user('bob') ? stack.open(peers.user('bob'), request) : { code: 480 }),
      reroute: (peer, request) => stack.dispatch(peer, request),
    },
  );
  const world = { clock, stats, tenant, peers, handles, events, commands: [], tasks: 0 };
  const turn = (batch) => {
    const commands = parseCommands(Buffer.from(isolate.turn(`[${batch}]`, 30_000, 1e7).text), 1e6);
    const [, tasks, , backlog] = commands.pop();
    world.tasks = tasks;
    return backlog > 0 ? [...commands, ...turn([])] : commands;
  };
  world.turn = (count) => world.commands.push(...turn(events.splice(0, count)));
  world.execute = (count) => {
    for (const [kind, ...fields] of world.commands.splice(0, count)) {
      expect(['open', 'send', 'terminate', 'release'], String(fields)).toContain(kind);
      handles[kind](...fields);
    }
  };

  isolate?.dispose();
  isolate = new PluginIsolate(script, 64);
  isolate.prepare(script, 30_000);
  turn(
    [
      ['load', { prefix: 'out', limits: config.current.limits }, {}],
      ['start', null],
    ].map((event) => JSON.stringify(event)),
  );
  world.parties = [new Party('alice', world), new Party('bob', world)];
  for (const party of world.parties) party.connect();
  return world;
}

function settle(world) {
  const busy = () =>
    world.events.length +
    world.commands.length +
    world.parties.filter((p) => p.fromHost.length || (p.events && p.toHost.length)).length;
  while (busy()) {
    for (const party of world.parties) party.transmit(Infinity);
    world.turn(Infinity);
    world.execute(Infinity);
    for (const party of world.parties) party.read();
  }
}

function pass(world, seconds) {
  world.clock.advance(seconds * 1000);
  for (const party of world.parties) party.noteIfForgotten();
}

const who = fc.constantFrom(0, 1);
const some = fc.constantFrom(1, 2, 100);
const step = (weight, ...parts) => ({
  weight,
  arbitrary: fc.tuple(...parts.map((part) => (typeof part === 'string' ? fc.constant(part) : part))),
});
const steps = fc.array(
  fc.oneof(
    step(2, 'call'),
    step(1, 'message'),
    step(
      8,
      'follow',
      who,
      fc.constantFrom('ACK', 'BYE', 'CANCEL', 'INVITE', 'INVITE', 'UPDATE', 'INFO', 'PRACK', 'MESSAGE'),
      fc.nat(3),
      fc.constantFrom('sdp', undefined),
    ),
    step(10, 'respond', who, fc.nat(3), fc.constantFrom(100, 180, 200, 200, 200, 200, 481, 486)),
    step(8, 'transmit', who, some),
    step(4, 'read', who),
    step(5, 'turn', some),
    step(5, 'execute', some),
    step(7, 'settle'),
    step(2, 'wait', fc.constantFrom(1, 5, 31, 61)),
    step(1, 'disconnect', who),
    step(3, 'connect', who),
  ),
  { minLength: 20, maxLength: 120, size: 'max' },
);

function play(script) {
  const world = createWorld();
  const [alice, bob] = world.parties;
  alice.call();
  settle(world);
  for (const [action, ...values] of script) {
    if (action === 'call') alice.call();
    else if (action === 'message') alice.request('MESSAGE', 'chat');
    else if (action === 'settle') settle(world);
    else if (action === 'wait') pass(world, values[0]);
    else if (action === 'turn' || action === 'execute') world[action](values[0]);
    else world.parties[values[0]][action](...values.slice(1));
  }
  for (const party of world.parties) party.connect();
  settle(world);

  // Never is one leg left up when the other is gone.
  const legs = ({ id }) =>
    [...world.peers.user(id).dialogues.values()].filter(
      ({ owner, session }) => owner && session?.state === 'established',
    ).length;
  expect(legs(alice)).toBe(legs(bob));

  // From here on both are silent, and the timers alone must clear up.
  for (let seconds = 0; seconds < 300; seconds += 30) {
    pass(world, 30);
    settle(world);
  }
  for (const party of world.parties) {
    expect([...party.finals].filter(([, count]) => count !== 1)).toEqual([]);
    expect(world.peers.user(party.id).dialogues.size).toBe(0);
  }
  expect([...alice.calls.values()].filter(({ isUp, isOver }) => isUp && !isOver)).toEqual([]);
  expect(world.stats).toMatchObject({ dialogues: 0, transactions: 0, sessions: 0 });
  expect(world.tenant.quota).toMatchObject({ sessions: 0, bytes: 0 });
  expect(world.tenant.reading().clientLimitHits.counts.size + world.stats.dropped.counts.get('malformed')).toBe(0);
  expect([world.handles.size, world.tasks, world.clock.pending]).toEqual([0, 0, 0]);
}

test('in any interleaving, every request gets exactly one final response and every table ends empty', async () => {
  await fc.assert(fc.property(steps, play), {
    seed: Number(process.env.SEED ?? 2543),
    numRuns: Number(process.env.RUNS ?? 300),
  });
  for (const seen of [
    'alice 200',
    'alice 408',
    'alice 480',
    'alice 487',
    'alice 491',
    'alice BYE',
    'alice INVITE',
    'bob 491',
    'bob CANCEL',
    'bob UPDATE',
  ]) {
    expect(reached).toContain(seen);
  }
});
