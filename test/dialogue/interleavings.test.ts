import { join } from 'node:path';
import * as fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import build from '../../sandbox/bundler/build.ts';
import { Root } from '../support/root.ts';
import { config, World } from './world.ts';

/** A MESSAGE has it do something to its newest call, which takes that back from the host if the host is relaying it. */
const meddler = (logic) => `import { onCall, relayRequests } from 'slphost/calls';
  let newest;
  const actions = {
    INFO: (call) => call.caller.request('INFO'),
    refresh: (call) => call.leg('callee').refresh(),
    listen: (call) => call.ended,
    end: (call) => call.end(),
  };
  const logic = async (call) => { newest = call; ${logic} };
  const otherwise = (task) => {
    const relay = relayRequests(task);
    return (msg) => {
      if (msg.type === 'MESSAGE' && newest?.caller.state === 'established') void actions[msg.body]?.(newest);
      return relay(msg);
    };
  };
  export const getInstance = (task) =>
    onCall(task, async (call) => (await call.bridge()).leg && logic(call), { otherwise, onResume: logic });`;

const kept = (logic) => ({
  plugins: { p: meddler(logic) },
  files: { 'plugins/p/plugin.json': '{"onFailure":"keep"}' },
});

const PLUGINS = {
  b2bua: { runs: 300, commands: ['detach'], root: { shipped: ['b2bua'] } },
  'a plugin that takes calls back from the host': { runs: 150, commands: ['detach', 'attach'], root: kept('') },
  'a plugin that relays by itself, and resumes': {
    runs: 150,
    commands: ['saveCall'],
    root: kept('call.save(1); await call.ended;'),
  },
};

const who = fc.constantFrom(0, 1);
const some = fc.constantFrom(1, 2, 100);
const step = (weight, ...parts) => ({
  weight,
  arbitrary: fc.tuple(...parts.map((part) => (typeof part === 'string' ? fc.constant(part) : part))),
});
const steps = fc.array(
  fc.oneof(
    step(2, 'call'),
    step(2, 'message', fc.constantFrom('INFO', 'refresh', 'listen', 'end')),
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
    step(4, 'relay'),
    step(2, 'die'),
    step(4, 'restart'),
    step(7, 'settle'),
    step(2, 'wait', fc.constantFrom(1, 5, 31, 61)),
    step(1, 'disconnect', who),
    step(3, 'connect', who),
  ),
  { minLength: 20, maxLength: 120, size: 'max' },
);

/** The calls in which the host has both legs established. The callee's INVITE has the `Subject` of the caller's. */
function callsUp(world) {
  const [alice, bob] = world.parties;
  const subjects = (party) => world.sessionsOf(party).map(({ id }) => party.calls.get(id)?.invite.Subject);
  return subjects(alice).filter((subject) => subject && subjects(bob).includes(subject));
}

function killPlugin(world) {
  world.relay();
  const before = callsUp(world);
  if (before.length > 0 && world.instance)
    world.reached.add(world.instance.sandbox.queued > 0 ? 'died busy' : 'died idle');
  world.die();
  world.relay();
  expect(callsUp(world), 'no established call is lost').toEqual(before);
}

function play(world, script) {
  const [alice, bob] = world.parties;
  alice.call();
  world.settle();
  for (const [action, ...values] of script) {
    if (action === 'call') alice.call();
    else if (action === 'message') alice.request('MESSAGE', 'chat', { Body: values[0] });
    else if (action === 'die') killPlugin(world);
    else if (action in world) world[action](...values);
    else world.parties[values[0]][action](...values.slice(1));
  }
  for (const party of world.parties) party.connect();
  world.settle();

  // Never is one leg left up when the other is gone.
  expect(world.sessionsOf(alice).length).toBe(world.sessionsOf(bob).length);

  // From here on both are silent, and the timers alone must clear up.
  for (let seconds = 0; seconds < 300; seconds += 30) {
    world.wait(30);
    world.settle();
  }
  for (const party of world.parties) {
    expect([...party.finals].filter(([, count]) => count !== 1)).toEqual([]);
    expect(world.peers.user(party.id).dialogues.size).toBe(0);
  }
  const { stats, tenant, scope, instance, clock } = world;
  expect([...alice.calls.values()].filter(({ isUp, isOver }) => isUp && !isOver)).toEqual([]);
  expect(stats).toMatchObject({ dialogues: 0, transactions: 0, sessions: 0 });
  expect(tenant.quota).toMatchObject({ sessions: 0, bytes: 0, callBytes: 0 });
  expect(tenant.reading().clientLimitHits.counts.size + stats.dropped.counts.get('malformed')).toBe(0);
  expect(scope.calls).toMatchObject({ size: 0, relayed: 0, resumptions: { isEmpty: true } });
  if (instance)
    expect(instance).toMatchObject({ tasks: 0, handles: { size: 0, relayed: 0 }, calls: { bridgedCount: 0 } });
  expect(clock.pending).toBe(0);
}

test.each(Object.keys(PLUGINS))(
  'through %s, in any interleaving with its deaths, calls go on, each request gets one final response, and every table ends empty',
  async (name) => {
    const { runs, commands, root: contents } = PLUGINS[name];
    const root = new Root(contents);
    onTestFinished(() => root.remove());
    const folder = join(root.path, 'plugins', contents.shipped?.[0] ?? 'p');
    const built = await build({ folder, label: 'p', limits: config.current.limits });
    const reached = new Set();
    const property = fc.property(steps, (script) => {
      const world = new World(built, reached);
      try {
        play(world, script);
      } finally {
        world.die();
      }
    });
    await fc.assert(property, { seed: Number(process.env.SEED ?? 2543), numRuns: Number(process.env.RUNS ?? runs) });
    const alice = [200, 408, 480, 487, 491, 'BYE', 'INVITE'].map((what) => `alice ${what}`);
    for (const seen of [...alice, 'bob 491', 'bob CANCEL', 'bob UPDATE', 'died busy', 'died idle', ...commands])
      expect(reached).toContain(seen);
  },
  600_000,
);
