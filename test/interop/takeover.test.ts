/** The calls of a node that dies, is paused, or drains. */
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { cdrsOf, PROFILES, profiles } from '../charging/scene.ts';
import { callPlugin } from '../calls/scene.ts';
import { checked, confirming, sipCall, untilStored } from '../recovery/scene.ts';
import { expectBooksToAgree, expectNoneLost, seeded, startTalkers } from '../recovery/talkers.ts';
import { SOON, startCluster, untilNothingLeft, untilUp } from '../support/cluster.ts';
import { diameterConfig, grant, startOcs } from '../support/ocs.ts';
import { ANY, sdp } from '../support/phone.ts';

const SIP = { defaultSlp: 'b2bua', sip: { udp: ANY, tcp: ANY } };
const FAIL_MS = 3000;

const portOf = (node) => Number(/udp:[\d.]+:(\d+)/.exec(node.urls.sip)[1]);
const sumOf = async (nodes, ...metric) =>
  (await Promise.all(nodes.map((node) => node.metric(...metric)))).reduce((sum, value = 0) => sum + value, 0);

async function registeredAt(node, user, transport, more) {
  const phone = await node.phone(user, transport);
  expect(await phone.register(more)).toMatchObject({ code: 200 });
  return phone;
}

async function startCharged(options) {
  const ocs = await startOcs();
  ocs.answers = Array.from({ length: 50_000 }).fill(grant(2));
  const cluster = await startCluster({
    cluster: SOON,
    shipped: ['call-services'],
    files: { [PROFILES]: profiles() },
    config: { ...SIP, defaultSlp: 'call-services', diameter: diameterConfig([ocs]) },
    ...options,
  });
  return { ...cluster, ocs };
}

test('exactly one node takes a SIP call over, and its messages are accepted at any node', async () => {
  const { nodes } = await startCluster({ cluster: SOON, config: SIP });
  const [a, ...others] = nodes;
  const [alice, bob] = [await a.phone('alice@localhost'), await registeredAt(a, 'bob@localhost')];
  const call = await sipCall(alice, bob);
  await untilStored(a, 2);
  await a.kill();
  [alice.hostPort, bob.hostPort] = others.map(portOf);
  // It waits for the takeover, and gets no 481.
  alice.follow(call.a, 'INFO', { 'Content-Type': 'text/plain', body: 'early' });

  const requests = [await bob.next(), await bob.next()];
  expect(requests.map(({ method }) => method).sort()).toEqual(['INFO', 'UPDATE']);
  for (const request of requests) bob.answer(request, 200);
  const heard = [await alice.next(), await alice.next()];
  alice.answer(
    heard.find(({ method }) => method === 'UPDATE'),
    200,
  );
  expect(heard.map(({ code, method }) => code ?? method).sort()).toEqual([200, 'UPDATE']);
  expect(await sumOf(others, 'snapshots_restored_total', { kind: 'call' })).toBe(1);

  bob.follow(call.b, 'BYE');
  await bob.next({ code: 200 });
  alice.answer(await alice.next({ method: 'BYE' }), 200);
  await sipCall(alice, bob).then(({ a: second }) => alice.follow(second, 'BYE'));
  bob.answer(await bob.next({ method: 'BYE' }), 200);
  await untilNothingLeft(...others);
});

test.for(['anchor', 'edge', 'both'])('a call between phones on two nodes outlives its %s', async (dead) => {
  const { nodes } = await startCluster({ cluster: SOON, config: SIP });
  const [a, b, c] = nodes;
  const [alice, bob] = [await a.phone('alice@localhost'), await registeredAt(b, 'bob@localhost')];
  const call = await sipCall(alice, bob);
  await sleep(1000);
  const killed = { anchor: [a], edge: [b], both: [a, b] }[dead];
  await Promise.all(killed.map((node) => node.kill()));
  if (killed.includes(a)) alice.hostPort = portOf(c);
  if (killed.includes(b)) bob.hostPort = portOf(c);
  await Promise.all([confirming(alice), confirming(bob)]);
  bob.follow(call.b, 'INVITE', { body: sdp('b', 2) });
  alice.answer(await alice.next({ method: 'INVITE' }), 200, { body: sdp('a', 2) });
  bob.follow(await bob.next({ code: 200, body: sdp('a', 2) }), 'ACK');
  await alice.next({ method: 'ACK' });
  alice.follow(call.a, 'BYE');
  bob.answer(await bob.next({ method: 'BYE' }), 200);
  await untilNothingLeft(...nodes.filter((node) => !killed.includes(node)));
});

test('a phone that knows no UPDATE is given the new address in a re-INVITE', async () => {
  const { nodes } = await startCluster({ count: 2, cluster: SOON, config: SIP });
  const [a, b] = nodes;
  const [alice, bob] = [await a.phone('alice@localhost'), await registeredAt(a, 'bob@localhost')];
  await sipCall(alice, bob, { Allow: 'INVITE, ACK, BYE, OPTIONS' });
  await untilStored(a, 2);
  await a.kill();
  alice.hostPort = bob.hostPort = portOf(b);
  await Promise.all([checked(alice, 200, 'OPTIONS'), checked(bob)]);
  await alice.next({ method: 'INVITE', body: sdp('b'), Contact: `<sip:127.0.0.1:${portOf(b)}>` });
});

test('requests from clients that are back before the takeover wait for it, and so does a BYE at a live edge', async () => {
  const { nodes } = await startCluster({ cluster: SOON });
  const [a, b, c] = nodes;
  const [old, bob, carol] = [await a.connect('alice@x'), await b.connect('bob@x'), await c.connect('carol@x')];
  const [held, ended] = [await old.call(bob, 'b2bua'), await old.call(carol, 'b2bua')];
  await untilStored(a, 2);
  await a.kill();
  const alice = await c.connect(old.id);
  for (const party of [alice, bob])
    party.onMessage = (message) => message.Type === 'UPDATE' && party.answer(message, 200);
  carol.onMessage = (message) => message.Type === 'UPDATE' && carol.answer(message, 481);
  alice.follow(held.a, 'INVITE', 3, { Body: 'hold' });
  carol.follow(ended.b, 'BYE', 1);
  await carol.next({ Code: 200, CSeq: 1 });
  alice.answer(await alice.next({ Type: 'BYE', DialogueID: ended.a.DialogueID }), 200);
  bob.answer(await bob.next({ Type: 'INVITE', DialogueID: held.b.DialogueID, Body: 'hold' }), 200, { Body: 'held' });
  await alice.next({ Code: 200, Body: 'held' });
  alice.follow(held.a, 'BYE', 4);
  bob.answer(await bob.next({ Type: 'BYE' }), 200);
  await untilNothingLeft(b, c);
});

test('a phone whose connection was at the dead node goes on when it registers at any other', async () => {
  const { nodes } = await startCluster({ cluster: SOON, config: SIP });
  const [a, ...others] = nodes;
  const Contact = '<sip:bob@192.0.2.7:5060;transport=tcp>';
  const [alice, old] = [await a.phone('alice@localhost'), await registeredAt(a, 'bob@localhost', 'tcp', { Contact })];
  const call = await sipCall(alice, old, {}, { Contact });
  await untilStored(a, 2);
  await a.kill();
  const heir = await Promise.any(others.map((node) => node.logged(/^restored 1 calls/).then(() => node)));
  alice.hostPort = portOf(heir);
  const bob = await registeredAt(
    others.find((node) => node !== heir),
    old.user,
    'tcp',
    { Contact },
  );
  bob.tag = old.tag;
  await Promise.all([checked(alice), checked(bob)]);
  bob.follow(call.b, 'BYE');
  await bob.next({ code: 200 });
  alice.answer(await alice.next({ method: 'BYE' }), 200);
  await untilNothingLeft(...others);
});

test("a user's contacts ring on all nodes, and the one that answers has the call", async () => {
  const { nodes } = await startCluster({ config: SIP });
  const [a, b, c] = nodes;
  const behindNat = { Contact: '<sip:bob@192.0.2.7:5060;transport=tcp>' };
  const phones = [
    await registeredAt(a, 'bob@localhost'),
    await registeredAt(b, 'bob@localhost'),
    await registeredAt(c, 'bob@localhost', 'tcp', behindNat),
  ];
  const alice = await a.phone('alice@localhost');
  await sleep(200);
  alice.start('INVITE', 'sip:bob@localhost', { body: sdp('a') });
  const invites = await Promise.all(phones.map((phone) => phone.next({ method: 'INVITE' })));
  for (const at of [0, 1]) phones[at].answer(invites[at], 180);
  await alice.next({ code: 180 });
  phones[2].answer(invites[2], 200, { body: sdp('b'), ...behindNat });
  for (const at of [0, 1]) {
    phones[at].answer(await phones[at].next({ method: 'CANCEL' }), 200);
    phones[at].answer(invites[at], 487);
  }
  await expect.poll(() => alice.inbox.some(({ code }) => code === 200)).toBe(true);
  alice.follow(
    alice.inbox.splice(0).find(({ code }) => code === 200),
    'ACK',
  );
  await phones[2].next({ method: 'ACK' });
  phones[2].follow(invites[2], 'BYE');
  await phones[2].next({ code: 200 });
  alice.answer(await alice.next({ method: 'BYE' }), 200);
  await untilNothingLeft(...nodes);
});

test.for(['near', 'far'])('a call that is handed to an SLP on another node outlives the %s node', async (dead) => {
  const front = callPlugin("(call) => call.bridge({ to: call.caller.invite.to, slp: 'back' })");
  const { nodes } = await startCluster({
    cluster: SOON,
    plugins: { front, back: callPlugin('(call) => call.bridge()') },
    files: { 'plugins/back/plugin.json': '{ "partitionBy": "To" }' },
  });
  const [a, ...others] = nodes;
  let alice = await a.connect('alice@x');
  let [bob, call, far] = [];
  for (let number = 0; !far; number++) {
    if (call) alice.follow(call.a, 'BYE', 3);
    if (call)
      await Promise.all([alice.next({ Code: 200 }), bob.next({ Type: 'BYE' }).then((bye) => bob.answer(bye, 200))]);
    bob = await a.connect(`bob${number}@x`);
    call = await alice.call(bob, 'front');
    for (const node of others) if ((await node.metric('calls', { slp: 'back' })) === 1) far = node;
  }
  await sleep(1000);
  const killed = dead === 'near' ? a : far;
  const live = nodes.filter((node) => node !== killed);
  await killed.kill();
  if (dead === 'near') [alice, bob] = [await live[0].connect(alice.id), await live[1].connect(bob.id)];
  const [aliceIsAsked, bobIsAsked] = [confirming(alice), confirming(bob)];
  await (dead === 'near' ? aliceIsAsked : bobIsAsked);
  bob.follow(call.b, 'INFO', 1, { Body: 'through' });
  alice.answer(await alice.next({ Type: 'INFO', Body: 'through' }), 200);
  await bob.next({ Code: 200 });
  alice.follow(call.a, 'BYE', 3);
  bob.answer(await bob.next({ Type: 'BYE' }), 200);
  await untilNothingLeft(...live);
});

test('a node that was only paused finds that it has lost its call, and neither ends nor bills it', async () => {
  const { nodes, ocs } = await startCharged({ count: 2 });
  const [a, b] = nodes;
  const [alice, bob] = [await a.phone('alice@localhost'), await registeredAt(b, 'bob@localhost')];
  const call = await sipCall(alice, bob);
  await sleep(1000);
  a.child.kill('SIGSTOP');
  alice.hostPort = portOf(b);
  await Promise.all([checked(alice), checked(bob)]);
  a.child.kill('SIGCONT');
  await a.logged(/^this node was paused/);
  await untilUp(...nodes);
  await untilNothingLeft(a);
  await a.untilMetric('credit_sessions', {}, 0);

  alice.hostPort = portOf(a);
  alice.follow(call.a, 'BYE');
  await alice.next({ code: 200 });
  bob.answer(await bob.next({ method: 'BYE' }), 200);
  await expect.poll(() => cdrsOf(b)).toMatchObject([{ cause: 'callerHungUp' }]);
  a.child.kill('SIGTERM');
  await a.exited;
  expect(cdrsOf(a)).toEqual([]);
  expect(ocs.briefs.filter((brief) => brief.startsWith('T'))).toHaveLength(1);
  expect(cdrsOf(b)[0].durationSeconds).toBeGreaterThan(FAIL_MS / 1000);
});

test("a call ends at once if a client's BYE is lost with its node", async () => {
  const { nodes } = await startCluster();
  const [alice, old] = [await nodes[0].connect('alice@x'), await nodes[1].connect('bob@x')];
  const call = await alice.call(old, 'b2bua');
  void confirming(alice);
  nodes[1].child.kill('SIGSTOP');
  old.follow(call.b, 'BYE', 1);
  await nodes[1].kill();
  await checked(await nodes[2].connectAtOnce(old.id), 481);
  await alice.next({ Type: 'BYE' });
});

test('a client of a paused node keeps a call whose task is on another node', async () => {
  const { nodes } = await startCluster({ count: 2, cluster: SOON });
  const [alice, bob] = [await nodes[0].connect('alice@x'), await nodes[1].connect('bob@x')];
  const call = await alice.call(bob, 'b2bua');
  await untilStored(nodes[0], 1);
  await sleep(100);
  nodes[1].child.kill('SIGSTOP');
  await nodes[0].logged(/^node b is lost/);
  nodes[1].child.kill('SIGCONT');
  await Promise.all([confirming(alice), confirming(bob)]);
  await sleep(2000);
  bob.follow(call.b, 'INFO', 1, { Body: 'still here' });
  await alice.next({ Type: 'INFO', Body: 'still here' });
});

test('a node that comes back with calls.durable: false does not bill the call that it has handed over', async () => {
  const { nodes, again, ocs } = await startCharged({ count: 2 });
  const [a, b] = nodes;
  const [alice, bob] = [await a.phone('alice@localhost'), await registeredAt(a, 'bob@localhost')];
  const call = await sipCall(alice, bob);
  a.child.kill('SIGTERM');
  await a.exited;
  alice.hostPort = bob.hostPort = portOf(b);
  await Promise.all([checked(alice), checked(bob)]);
  const file = 'conf/slphost.yaml';
  a.root.write(file, JSON.stringify({ ...JSON.parse(readFileSync(a.root.at(file))), calls: { durable: false } }));
  const back = await again(a);
  alice.follow(call.a, 'BYE');
  await expect.poll(() => cdrsOf(b)).toHaveLength(1);
  await (back.child.kill('SIGTERM'), back.exited);
  expect([cdrsOf(a), ocs.briefs.filter((brief) => brief.startsWith('T')).length]).toEqual([[], 1]);
});

test('a draining node hands its calls and registrations over, and waits only for a call that cannot move', async () => {
  const withTimer = callPlugin(
    'async (call) => { await call.bridge(); const timer = setTimeout(() => call.end(), 1e6); call.ended.then(() => clearTimeout(timer)); }',
  );
  const { nodes } = await startCluster({ count: 2, config: { ...SIP, shutdownTime: '1m' }, plugins: { withTimer } });
  const [a, b] = nodes;
  const [alice, bob] = [await a.phone('alice@localhost'), await registeredAt(a, 'bob@localhost')];
  const [carol, dave] = [await a.connect('carol@x'), await b.connect('dave@x')];
  const [moving, staying] = [await sipCall(alice, bob), await carol.call(dave, 'withTimer')];
  a.child.kill('SIGTERM');
  await sleep(1500);
  expect(a.child.exitCode).toBe(null);
  alice.hostPort = bob.hostPort = portOf(b);
  dave.follow(staying.b, 'BYE', 1);
  carol.answer(await carol.next({ Type: 'BYE' }), 200);
  expect(await a.exited).toBe(0);
  expect(a.lines.filter(({ level }) => level !== 'info')).toEqual([]);
  await Promise.all([checked(alice), checked(bob)]);
  expect(await b.logged(/^restored/)).toMatchObject({ node: 'a', calls: 1, registrations: 1, unrestored: 0 });
  alice.follow(moving.a, 'BYE');
  bob.answer(await bob.next({ method: 'BYE' }), 200);
  await untilNothingLeft(b);
});

test('a node that is back before failTime restores its own calls before it is ready', async () => {
  const { nodes, again } = await startCluster({ count: 2, cluster: { failTime: '1m' } });
  const [a, b] = nodes;
  const [old, bob] = [await a.connect('alice@x'), await b.connect('bob@x')];
  const call = await old.call(bob, 'b2bua');
  await untilStored(a, 1);
  await a.kill();
  const back = await again(a);
  expect(back.lines.find(({ msg }) => /^restored/.test(msg))).toMatchObject({ calls: 1 });
  const alice = await back.connect(old.id);
  await Promise.all([checked(alice), checked(bob)]);
  bob.follow(call.b, 'BYE', 1);
  alice.answer(await alice.next({ Type: 'BYE' }), 200);
  await untilNothingLeft(back, b);
});

test(
  'under load, killing each node in turn loses no established call, and CDRs and credit sessions agree',
  { timeout: 180_000 },
  async () => {
    const { nodes, again, ocs } = await startCharged();
    const live = [...nodes];
    const talkers = await startTalkers(6, (user) => live[(user + (user >> 1)) % live.length].urls.rtc, seeded(7));
    onTestFinished(talkers.stop);
    const [kills, takeoverMs] = [[], []];
    talkers.run(120, 12_000);
    for (const node of nodes) {
      await sleep(3000);
      live.splice(live.indexOf(node), 1);
      kills.push(Date.now());
      await node.kill();
      const { time } = await Promise.any(live.map((other) => other.logged(/^restored/, { node: node.name })));
      takeoverMs.push(new Date(time) - kills.at(-1));
      live.push(await again(node));
      await untilUp(...live);
    }
    await talkers.finish();
    for (const node of live) await node.untilMetric('sessions', {}, 0);
    for (const node of live) await (node.child.kill('SIGTERM'), node.exited);

    const outlived = expectNoneLost(talkers.calls, kills);
    const cdrs = nodes.flatMap(cdrsOf);
    expectBooksToAgree(talkers.calls, cdrs, ocs.requests);
    expect(outlived).toBeGreaterThan(100);
    console.log({ calls: talkers.calls.length, outlived, cdrs: cdrs.length, takeoverMs });
  },
);
