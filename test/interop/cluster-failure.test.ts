import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { SOON, startCluster, untilNothingLeft, untilUp } from '../support/cluster.ts';
import { steadyLoad } from '../support/load.ts';
import { ANY, sdp } from '../support/phone.ts';
import { PROJECT } from '../support/root.ts';

/** `takeover.test.ts` has the calls that are stored. */
const UNSTORED = { calls: { durable: false } };

const to = ({ id }) => ({ 'Request-URI': id });

/** Calls and messages from a user on one node to a user on another, or on the same. */
const loadBetween = (from, towards, domain) =>
  steadyLoad({ connect: (userid) => (userid.startsWith('caller') ? from : towards).connect(userid) }, domain);

async function hearsBye(party) {
  party.patienceMs = 30_000;
  party.answer(await party.next({ Type: 'BYE' }), 200);
}

test('kill -9 under load, with the default times and no stored calls: survivors get BYE within 30 s, and its users call again at once', async () => {
  const { nodes } = await startCluster({ config: { ...UNSTORED, defaultSlp: 'b2bua', sip: { udp: ANY } } });
  const [a, b, c] = nodes;
  const load = await loadBetween(a, b, 'load');
  const names = ['alice', 'bob', 'carol', 'dave', 'erin', 'frank', 'grace', 'heidi'];
  const places = [c, a, b, c, a, c, c, b];
  const [alice, bob, carol, dave, erin, frank, grace, heidi] = await Promise.all(
    names.map((name, at) => places[at].connect(`${name}@x`)),
  );
  // The first has its task on c, and the next two only a callee there.
  await alice.call(bob, 'b2bua');
  await carol.call(dave, 'b2bua');
  const kept = await erin.call(frank, 'b2bua');
  grace.start('INVITE', 'b2bua', to(heidi));
  const ringing = await heidi.next({ Type: 'INVITE' });
  const phone = await b.phone('phone@localhost');
  await phone.register();
  alice.start('INVITE', 'b2bua', { 'Request-URI': 'phone@localhost', Body: sdp('alice') });
  phone.answer(await phone.next({ method: 'INVITE' }), 200, { body: sdp('phone') });
  alice.follow(await alice.next({ Code: 200 }), 'ACK', 2);
  await phone.next({ method: 'ACK' });
  await load.progress();

  await c.kill();
  const [aliceAgain, frankAgain] = [await b.connect(alice.id), await b.connect(frank.id)];
  const again = await aliceAgain.call(erin, 'b2bua');
  expect(await b.metric('cluster_nodes_lost_total')).toBe(0);
  await Promise.all([
    hearsBye(bob),
    hearsBye(carol),
    phone.next({ method: 'BYE' }).then((bye) => phone.answer(bye, 200)),
  ]);
  expect(heidi.inbox).toMatchObject([{ Type: 'CANCEL', RelatedID: ringing.CSeq }]);

  frankAgain.follow(kept.b, 'BYE', 1);
  await hearsBye(erin);
  aliceAgain.follow(again.a, 'BYE', 3);
  await hearsBye(erin);
  await load.progress();
  expect(await load.stop()).toEqual([]);
  await untilNothingLeft(a, b);
  expect(await a.command('status', '--nodes')).toMatchObject({ code: 1, stdout: /^c +lost/m });
});

test('a restart of NATS under load loses nothing that was under way; meanwhile local calls go on, and others fail at once', async () => {
  const { nats, nodes } = await startCluster({ config: { jsip: { transTimer: '30s' } }, cluster: { failTime: '30s' } });
  const [a, b, c] = nodes;
  const [local, across] = [await loadBetween(c, c, 'local'), await loadBetween(a, b, 'across')];
  const [alice, bob] = [await a.connect('alice@x'), await b.connect('bob@x')];
  const call = await alice.call(bob, 'b2bua');
  await across.progress();

  await nats.kill();
  for (let n = 0; n < 50; n++) alice.follow(call.a, 'INFO', 3 + n, { Body: n });
  await a.untilMetric('cluster_connected', {}, 0);
  expect(await alice.ask('b2bua', '', to(bob))).toMatchObject({ Code: 480, Reason: /the others cannot be reached/ });
  await local.progress(100);
  const carol = await c.connect('carol@x');
  expect((await a.api('/readyz')).status).toBe(200);

  await nats.start();
  for (let n = 0; n < 50; n++) bob.answer(await bob.next({ Type: 'INFO', Body: n }), 200);
  for (let n = 0; n < 50; n++) await alice.next({ Code: 200, CSeq: 3 + n });
  await untilUp(...nodes);
  alice.start('MESSAGE', 'b2bua', to(carol));
  carol.answer(await carol.next({ Type: 'MESSAGE' }), 200);
  await alice.next({ Code: 200 });
  bob.follow(call.b, 'BYE', 1);
  await hearsBye(alice);
  // All that the load across has had wrong is the refusal of calls that it began meanwhile.
  expect(across.wrong.splice(0).filter(({ Code, CSeq }) => Code !== 480 || CSeq !== 1)).toEqual([]);
  await across.progress(100);
  expect([await across.stop(), await local.stop()]).toEqual([[], []]);
  await untilNothingLeft(...nodes);
});

test('an outage longer than failTime ends the calls across, at both ends, and all heals even if NATS has lost its data', async () => {
  const { nats, nodes } = await startCluster({ cluster: SOON, shipped: ['b2bua', 'chatroom'] });
  const [a, b, c] = nodes;
  const [alice, bob, carol, old] = await Promise.all([
    a.connect('alice@x'),
    b.connect('bob@x'),
    a.connect('carol@x'),
    b.connect('dave@x'),
  ]);
  const enter = (party, To) => {
    party.start('SUBSCRIBE', 'chatroom', { To, 'P-Asserted-Identity': party.id, Expire: 600 });
    return party.next({ Type: 'RESPONSE' });
  };
  await alice.call(bob, 'b2bua');
  const local = await carol.call(alice, 'b2bua');
  await enter(bob, 'room@x');
  await nats.kill();
  await Promise.all([hearsBye(alice), hearsBye(bob)]);
  expect(await enter(bob, 'another@x')).toMatchObject({ Code: 503 });
  const dave = await c.connect(old.id);

  await nats.start('empty');
  await untilUp(...nodes);
  await Promise.any(nodes.map((node) => node.logged(/NATS has lost the cluster's data/)));
  expect(await old.closed).toMatchObject({ code: 4000 });
  const { a: second } = await alice.call(dave, 'b2bua');
  expect(await enter(bob, 'another@x')).toMatchObject({ Code: 200 });
  carol.follow(local.a, 'BYE', 3);
  await hearsBye(alice);
  alice.follow(second, 'BYE', 3);
  await hearsBye(dave);
  await untilNothingLeft(...nodes);
});

test('a node that has been frozen for longer than failTime ends its side of an unstored call too, and serves again', async () => {
  const { nodes } = await startCluster({ cluster: SOON, config: UNSTORED });
  const [a, b] = nodes;
  const [alice, bob] = [await a.connect('alice@x'), await b.connect('bob@x')];
  await alice.call(bob, 'b2bua');
  a.child.kill('SIGSTOP');
  await hearsBye(bob);
  a.child.kill('SIGCONT');
  await hearsBye(alice);
  await untilUp(...nodes);
  await bob.call(alice, 'b2bua');
});

test('a node starts while NATS is down, serves its own users, and joins when it can', async () => {
  const { nats, nodes, add } = await startCluster({ count: 1 });
  await nats.kill();
  const late = await add();
  const [alice, bob] = [await late.connect('alice@x'), await nodes[0].connect('bob@x')];
  expect((await alice.ask('echo', 'here')).Body).toBe('here');
  await late.logged(/^NATS cannot be reached/);
  await nats.start();
  await untilUp(...nodes, late);
  await bob.call(alice, 'b2bua');
});

test('a draining node takes nothing new, sends its idle users away, and stops when its unstored calls have ended', async () => {
  const { nodes } = await startCluster({ config: { ...UNSTORED, shutdownTime: '1m' } });
  const [a, b] = nodes;
  const [alice, bob, idle] = await Promise.all([a.connect('alice@x'), b.connect('bob@x'), a.connect('idle@x')]);
  const call = await alice.call(bob, 'b2bua');
  a.child.kill('SIGTERM');
  expect(await idle.closed).toMatchObject({ code: 1001 });
  await expect(a.connect('new@x')).rejects.toThrow('503');
  expect(await alice.ask('echo')).toMatchObject({ Code: 503 });
  expect(await a.command('deploy', join(PROJECT, 'plugins/echo'))).toMatchObject({ code: 1, stderr: /shutting down/ });
  await b.untilMetric('cluster_nodes', { state: 'draining' }, 1);
  bob.follow(call.b, 'BYE', 1);
  await hearsBye(alice);
  expect(await a.exited).toBe(0);
  await b.logged(/^node a has left/);
  expect(await b.metric('cluster_nodes_lost_total')).toBe(0);
});

test('a rolling restart of every node under load loses no call', { timeout: 120_000 }, async () => {
  const { nodes, add } = await startCluster({ config: { shutdownTime: '1m' } });
  const live = [...nodes];
  const users = await Promise.all([0, 1, 2, 3, 4, 5].map((n) => roaming(`user${n}@x`, () => live[n % live.length])));
  const tally = { completed: 0, wrong: [] };
  let isOver = false;
  const calling = users.map(async (user, at) => {
    while (!isOver) await user.callOnce(users[(at + 1) % users.length].id, tally);
  });
  const progress = () =>
    expect
      .poll(
        (
          (goal) => () =>
            tally.completed > goal
        )(tally.completed + 20),
      )
      .toBe(true);
  for (const old of nodes) {
    await progress();
    live.splice(live.indexOf(old), 1);
    old.child.kill('SIGTERM');
    expect(await old.exited).toBe(0);
    expect(old.lines.filter(({ level }) => level !== 'info')).toEqual([]);
    live.push(await add());
    await untilUp(...live);
  }
  await progress();
  isOver = true;
  await Promise.all(calling);
  expect(tally.wrong).toEqual([]);
  await untilNothingLeft(...live);
});

/** A client that connects again, wherever `balance` says, and tries a call again that a draining node has refused. */
async function roaming(id, balance) {
  const answers = new Map();
  const unsent = [];
  let [party, count] = [undefined, 0];
  const send = (message) => (party.ws.readyState === party.ws.OPEN ? party.send(message) : unsent.push(message));
  const ask = (request) => new Promise((resolve) => (answers.set(request.DialogueID, resolve), send(request)));
  async function arrive() {
    party = Object.assign(await balance().connectAtOnce(id), { onMessage });
    party.inbox.splice(0).forEach(onMessage);
    for (const message of unsent.splice(0)) send(message);
    void party.closed.then(({ code }) => code === 1001 && arrive());
  }
  function onMessage({ Type, Code, From, To, DialogueID, CSeq }) {
    if (Code >= 200) answers.get(DialogueID)(Code);
    else if (Type !== 'ACK' && Type !== 'RESPONSE') send({ Type: 'RESPONSE', Code: 200, From, To, DialogueID, CSeq });
    return true;
  }
  await arrive();
  await party.flush();
  return {
    id,
    async callOnce(To, tally) {
      const call = { 'Request-URI': To, From: id, To, DialogueID: `c${++count}`, Router: 'x;type=b2bua' };
      const code = await ask({ ...call, Type: 'INVITE', CSeq: 1 });
      if (code === 200) send({ ...call, Type: 'ACK', CSeq: 2, RelatedID: 1 });
      await sleep((count * 37) % 100);
      const last = code === 200 ? await ask({ ...call, Type: 'BYE', CSeq: 3 }) : code;
      if (last === 200) tally.completed++;
      else if (code !== 503) tally.wrong.push({ id, code, last });
    },
  };
}
