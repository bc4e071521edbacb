/** A client that changes nodes at the worst moments. A process that is frozen for a while makes the order certain. */
import { expect, onTestFinished, test } from 'vitest';
import { confirming, untilStored } from '../recovery/scene.ts';
import { SOON, startCluster, untilNothingLeft } from '../support/cluster.ts';
import { ANY } from '../support/phone.ts';
import { answering } from '../support/root.ts';

const to = ({ id }) => ({ 'Request-URI': id });

function freeze({ child }) {
  const thaw = () => void child.kill('SIGCONT');
  child.kill('SIGSTOP');
  onTestFinished(thaw);
  return thaw;
}

/** A call from alice on the first node, which has its task, to bob on the node with that number. */
async function callTo(node, options) {
  const cluster = await startCluster(options);
  const [alice, bob] = [await cluster.nodes[0].connect('alice@x'), await cluster.nodes[node].connect('bob@x')];
  return { ...cluster, alice, bob, ...(await alice.call(bob, 'b2bua')) };
}

test("just after the call's own node has died: it still gets BYE if the call is not stored", async () => {
  const { nodes, bob } = await callTo(1, { cluster: SOON, config: { calls: { durable: false } } });
  await nodes[0].kill();
  const moved = await nodes[2].connect(bob.id);
  moved.answer(await moved.next({ Type: 'BYE' }), 200);
  await untilNothingLeft(nodes[1], nodes[2]);
});

test("just after the call's own node has died: a stored call goes on", async () => {
  const { nodes, alice, bob, b } = await callTo(1, { cluster: SOON });
  await untilStored(nodes[0], 1);
  await nodes[0].kill();
  const [caller, moved] = [await nodes[1].connect(alice.id), await nodes[2].connect(bob.id)];
  await Promise.all([confirming(caller), confirming(moved)]);
  moved.follow(b, 'BYE', 1);
  caller.answer(await caller.next({ Type: 'BYE' }), 200);
  await untilNothingLeft(nodes[1], nodes[2]);
});

test('to two nodes at once: the later connection has the call, and what the earlier one has sent', async () => {
  const { nodes, alice, bob, a } = await callTo(0);
  const thaw = freeze(nodes[0]);
  const first = await nodes[1].connectAtOnce(alice.id);
  first.follow(a, 'INFO', 3, { Body: 'first' });
  await first.flush();
  const second = await nodes[2].connectAtOnce(alice.id);
  thaw();
  expect(await first.closed).toMatchObject({ code: 4000 });
  // On a slow machine the INFO has been read before the call was known there, and has got 481.
  bob.onMessage = (message) => bob.answer(message, 200);
  await expect.poll(() => [...first.inbox, ...second.inbox].filter(({ CSeq }) => CSeq === 3)).toHaveLength(1);
  await nodes[2].untilMetric('cluster_passages', {}, 1);
  second.inbox = [];
  second.follow(a, 'BYE', 4);
  await second.next({ Code: 200 });
  await untilNothingLeft(...nodes);
});

test('while its old node is late: all arrives, in order', async () => {
  const { nodes, alice, bob, a } = await callTo(1);
  await bob.close();
  const thaw = freeze(nodes[1]);
  alice.follow(a, 'INFO', 3, { Body: 1 });
  alice.start('MESSAGE', 'b2bua', { ...to(bob), Body: 2 });
  await nodes[0].untilMetric('messages_total', { direction: 'out', method: 'MESSAGE' }, 1);
  const moved = await nodes[2].connectAtOnce(bob.id);
  await moved.flush();
  alice.follow(a, 'INFO', 4, { Body: 3 });
  await nodes[0].untilMetric('messages_total', { direction: 'out', method: 'INFO' }, 2);
  thaw();
  for (const Body of [1, 2, 3]) await moved.next({ Body });
});

test('while it is being looked for: it is reached', async () => {
  const { nodes } = await startCluster();
  const [alice, bob] = [await nodes[0].connect('alice@x'), await nodes[1].connect('bob@x')];
  await alice.ask('echo');
  const thaw = freeze(nodes[1]);
  alice.start('MESSAGE', 'b2bua', to(bob));
  await nodes[0].untilMetric('messages_total', { direction: 'out', method: 'MESSAGE' }, 1);
  const moved = await nodes[2].connectAtOnce(bob.id);
  // The old node must wake to the news of the move. Otherwise it may write to a connection that it then closes.
  await moved.flush();
  await moved.flush();
  thaw();
  for (const party of [bob, moved]) party.onMessage = (message) => party.answer(message, 200);
  await alice.next({ Code: 200 });
});

test('while the partitions of its calls are being given out: each is answered, and none is left behind', async () => {
  const files = { 'plugins/p/plugin.json': '{ "partitionBy": "To" }', 'plugins/p/index.ts': answering(`'sdp'`) };
  const { nats, nodes } = await startCluster({ count: 2, files, config: { jsip: { reconnectGrace: '2s' } } });
  const old = await nodes[0].connect('alice@x');
  const thaw = freeze(nats.peer);
  for (let room = 0; room < 20; room++) old.start('INVITE', 'p', { To: `room${room}@x` });
  await old.flush();
  await old.close();
  const moved = await nodes[1].connectAtOnce(old.id);
  thaw();
  await expect.poll(() => moved.inbox.length).toBe(20);
  await moved.close();
  await untilNothingLeft(...nodes);
});

test('away for good: its phone rings, from whichever node', async () => {
  const { nodes } = await startCluster({ config: { sip: { udp: ANY } } });
  const [alice, bob] = [await nodes[0].connect('alice@localhost'), await nodes[1].connect('bob@localhost')];
  const phone = await nodes[2].phone(bob.id);
  await phone.register();
  alice.start('MESSAGE', 'b2bua', to(bob));
  bob.answer(await bob.next(), 200);
  await alice.next({ Code: 200 });
  await bob.close();
  await nodes[1].untilMetric('away_users', {}, 1);
  for (const caller of [await nodes[1].connect('carol@localhost'), alice]) {
    caller.start('MESSAGE', 'b2bua', { ...to(bob), Body: caller.id });
    phone.answer(await phone.next({ method: 'MESSAGE', body: caller.id }), 200);
    await caller.next({ Code: 200 });
  }
});

test('again and again, as all do: every message in a call arrives once and in order', async () => {
  const { nodes, alice, bob, a, b } = await callTo(1);
  const ends = [
    { party: alice, leg: a },
    { party: bob, leg: b },
  ].map((end) => Object.assign(end, { got: [], answered: 0, sent: 0, owed: [] }));
  const serve = (end) => {
    const { party } = end;
    party.onMessage = (message) => {
      if (message.Code === 200) return ++end.answered;
      end.got.push(message.Body ?? message.Code);
      return party.ws.readyState === party.ws.OPEN ? party.answer(message, 200) : end.owed.push(message);
    };
    for (const message of end.owed.splice(0)) party.answer(message, 200);
    party.inbox.splice(0).forEach(party.onMessage);
  };
  const roam = async (end, seed) => {
    for (let step = 0; step < 25; step++) {
      serve(end);
      end.party.follow(end.leg, 'INFO', 10 + end.sent, { Body: end.sent++ });
      await expect.poll(() => end.answered, { interval: 1 }).toBe(end.sent);
      await end.party.close();
      end.party = await nodes[(seed = (seed * 75 + 74) % 65537) % 3].connectAtOnce(end.party.id);
    }
    serve(end);
  };
  await Promise.all(ends.map((end, at) => roam(end, at + 1)));
  expect(ends.map(({ got }) => got)).toEqual(ends.map(() => [...Array(25).keys()]));
  ends[0].party.follow(a, 'BYE', 99);
  await untilNothingLeft(...nodes);
});
