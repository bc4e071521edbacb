/**
 * Two parties, and a real plugin in a real isolate between them. The sockets, the link to the isolate and the host's relay
 * are queues that the test moves itself. So a seed decides every crossing of two messages, and a failure can be replayed.
 */
import { pino } from 'pino';
import { expect } from 'vitest';
import { PluginIsolate } from '../../dist/sandbox/runner/plugin-isolate.js';
import { TurnWatchdog } from '../../dist/sandbox/runner/turn-watchdog.js';
import { StackStats } from '../../metrics/stats.ts';
import { METHODS } from '../../sandbox/contract/protocol/message.ts';
import { parseCommands } from '../../sandbox/supervisor/commands.ts';
import { parseConfig } from '../../src/config/load.ts';
import { Stack } from '../../src/dialogue/stack.ts';
import { Peers } from '../../src/endpoints/jsip/peers.ts';
import { PluginInstance } from '../../src/plugins/instance/plugin-instance.ts';
import { PluginScope } from '../../src/plugins/scope/plugin-scope.ts';
import { FakeClock } from '../../src/sdk/testing/fake-clock.ts';
import { PerTenant } from '../../src/tenants/per-tenant.ts';
import { Tenants } from '../../src/tenants/tenants.ts';
import { TraceRing } from '../../src/trace/ring.ts';

export const config = { current: parseConfig('{ jsip: { sessionTimer: 90s }, limits: { traceRate: 0 } }') };

const watchdog = new TurnWatchdog();

/** A client that sends whatever it is told to, and keeps the books. */
export class Party {
  toHost = [];
  fromHost = [];
  /** By dialogue and CSeq, how many final responses each of our requests has had. */
  finals = new Map();
  requests = [];
  /** By dialogue: its INVITE, and whether the call is up, as far as this party knows. */
  calls = new Map();
  /** The `Subject` of each request that it has been sent. No two that the parties make have the same. */
  subjects = new Set();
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
      this.world.reached.add(`${this.id} ${Code ?? Type}`);
      if (Type === 'INVITE' && !call && this.id === 'bob') this.calls.set(DialogueID, { invite: message });
      if (Type !== 'RESPONSE' && message.Subject) {
        expect(this.subjects, 'a request is passed on once').not.toContain(message.Subject);
        this.subjects.add(message.Subject);
      }
      // A response repeats the `Subject` of the request that its sender saw.
      if (Type === 'RESPONSE' && message.Subject) expect(message.Subject).toBe(`${this.id} ${CSeq}`);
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
    request.Subject = `${this.id} ${request.CSeq}`;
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
    this.request(method, id, { Body: Body && `${Body} ${this.cseq}`, 'Request-URI': 'in dialogue' });
    if (method === 'BYE') call.isOver = true;
  }

  respond(which, Code) {
    const index = which % this.requests.length;
    if (this.requests.length === 0) return;
    const { From, To, DialogueID, CSeq, Subject } = this.requests[index];
    if (Code >= 200) this.requests.splice(index, 1);
    this.toHost.push({ Type: 'RESPONSE', Code, From, To, DialogueID, CSeq, Subject });
  }
}

/** Takes the place of an instance's sandbox. A turn's commands arrive together or not at all, as from a runner. */
class SteppedSandbox {
  events = [];
  /** Those that the isolate has taken and the host has yet to hear of. */
  turns = [];
  posted = 0;
  hasRoom = true;

  constructor(script) {
    this.isolate = new PluginIsolate(1, script, 64, watchdog);
    this.isolate.prepare(script, 30_000);
  }

  get queued() {
    return this.turns.reduce((sum, { events }) => sum + events, this.events.length);
  }

  post(event) {
    if (!this.isolate) return;
    this.posted++;
    this.events.push(event);
  }

  turn(count) {
    const batch = this.events.splice(0, count);
    const take = (events) => {
      const commands = parseCommands(Buffer.from(this.isolate.turn(`[${events}]`, 30_000, 1e7).text), 1e6);
      return commands.at(-1)[3] > 0 ? [...commands.slice(0, -1), ...take([])] : commands;
    };
    if (batch.length > 0) this.turns.push({ events: batch.length, commands: take(batch) });
  }

  dispose() {
    this.isolate.dispose();
    Object.assign(this, { isolate: undefined, events: [], turns: [] });
  }
}

const NO_RUNNER = { chooseLink: () => ({ clients: new Set(), request() {} }) };

export class World {
  clock = new FakeClock();
  stats = new StackStats(METHODS);
  /** The plugin's running instance, unless it has died. */
  instance;

  /** `reached` collects what has happened in all runs, so that the test can show that it has been everywhere. */
  constructor(build, reached) {
    const { clock, stats } = this;
    const log = pino({ enabled: false });
    const snapshots = { changed() {}, ended() {} };
    const stack = new Stack(
      { clock, stats, snapshots, timersOf: () => config.current.jsip, timedOut() {}, sessionChanged() {} },
      (_, request) => (request['Request-URI'] === 'bob' ? (this.instance ?? { code: 503 }) : { code: 481 }),
    );
    const peers = new Peers({ clock, config, stack, stats }, () => undefined);
    const router = {
      open: (_, request) => (peers.user('bob') ? stack.open(peers.user('bob'), request) : { code: 480 }),
      reroute: (peer, request) => stack.dispatch(peer, request),
    };
    const traces = new PerTenant((tenant) => new TraceRing(tenant, clock));
    const tenant = new Tenants(config.current, clock, log).default;
    // The test's queues stand in for the event loop.
    tenant.scheduler.take = (reader, text) => reader.handle(text);
    const scope = new PluginScope(
      { root: '/', dataFolder: '/', nodeId: '', clock, log, router, traces, snapshots },
      tenant,
      'p',
      () => this.instance?.handover,
    );
    Object.assign(this, { build, reached, peers, tenant, scope, script: JSON.parse(Buffer.from(build.script)) });
    this.parties = [new Party('alice', this), new Party('bob', this)];
    for (const party of this.parties) party.connect();
    this.restart();
  }

  restart() {
    if (this.instance) return;
    const { build } = this;
    const options = { runner: NO_RUNNER, shard: 0, turned() {}, ended: () => (this.instance = undefined) };
    const instance = (this.instance = new PluginInstance(this.scope, { number: 1, ...build }, build, options));
    instance.sandbox = new SteppedSandbox(this.script);
    void instance.load(build);
    instance.tell(['start', null]);
    this.turn(2);
    this.execute(1);
    Object.assign(instance, { state: 'live', roles: ['slp'] });
    this.scope.calls.offer();
  }

  /** With the events that it has not handled, and the commands that the host has not read. */
  die() {
    this.instance?.dispose({ kind: undefined, message: 'its runner has died' });
  }

  turn(count) {
    this.instance?.sandbox.turn(count);
  }

  execute(count) {
    for (let left = count; left > 0 && this.instance?.sandbox.turns[0]; left--) {
      const { commands } = this.instance.sandbox.turns.shift();
      expect(commands.filter(([kind]) => ['taskFailed', 'log', 'notDone'].includes(kind))).toEqual([]);
      for (const [kind] of commands) this.reached.add(kind);
      this.instance.execute(commands);
      this.scope.calls.offer();
    }
  }

  relay() {
    this.scope.calls.relay.flush();
  }

  settle() {
    const isBusy = (party) => party.fromHost.length > 0 || (party.events && party.toHost.length > 0);
    do {
      for (const party of this.parties) party.transmit(Infinity);
      this.turn(Infinity);
      this.execute(Infinity);
      for (const party of this.parties) party.read();
      this.relay();
    } while (this.instance?.sandbox.queued > 0 || this.parties.some(isBusy));
  }

  wait(seconds) {
    this.relay();
    this.clock.advance(seconds * 1000);
    for (const party of this.parties) party.noteIfForgotten();
  }

  /** The dialogues in which the host has an established session with the party. */
  sessionsOf({ id }) {
    const dialogues = [...(this.peers.user(id)?.dialogues.values() ?? [])];
    return dialogues.filter(({ owner, session }) => owner && session?.state === 'established');
  }
}
