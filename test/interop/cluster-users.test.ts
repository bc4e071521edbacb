import { connect } from '@nats-io/transport-node';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startCluster, untilNothingLeft } from '../support/cluster.ts';
import { ANY, sdp } from '../support/phone.ts';
import { slp } from '../support/root.ts';

const to = ({ id }) => ({ 'Request-URI': id });

/** Its first request gets a relid, and each that comes by that is answered with how many have. */
const door = slp(`process(msg) {
  let count = 0;
  reply(msg, task.newRelId((next) => next.code === 0 && next.type !== 'ACK' && next.type !== 'BYE' && reply(next, next.userid + ' ' + ++count)));
}`);

describe('JSIP users', () => {
  test('call each other across nodes, and all of it arrives in order, however large', async () => {
    const { nodes } = await startCluster({ config: { clients: { frameSize: '4MiB' } } });
    const [alice, bob] = [await nodes[0].connect('alice@x'), await nodes[1].connect('bob@x')];
    for (let n = 0; n < 300; n++) alice.start('MESSAGE', 'b2bua', { ...to(bob), Body: n === 7 ? 'é'.repeat(1e6) : n });
    for (let n = 0; n < 300; n++) bob.answer(await bob.next({ Body: n === 7 ? 'é'.repeat(1e6) : n }), 200, { Body: n });
    for (let n = 0; n < 300; n++) await alice.next({ Code: 200, Body: n });

    const { a, b } = await alice.call(bob, 'b2bua');
    expect(await Promise.all(nodes.map((node) => node.metric('sessions')))).toEqual([2, 0, 0]);
    bob.follow(b, 'INFO', 1, { Body: '5' });
    alice.answer(await alice.next({ Type: 'INFO', DialogueID: a.DialogueID, Body: '5' }), 200);
    await bob.next({ Code: 200 });
    bob.follow(b, 'BYE', 2);
    await Promise.all([bob.next({ Code: 200 }), alice.next({ Type: 'BYE' }).then((bye) => alice.answer(bye, 200))]);

    const invite = alice.start('INVITE', 'b2bua', to(bob));
    const ringing = await bob.next({ Type: 'INVITE' });
    alice.follow(invite, 'CANCEL', 2);
    bob.answer(await bob.next({ Type: 'CANCEL' }), 200);
    bob.answer(ringing, 487);
    await bob.next({ Type: 'ACK' });
    alice.inbox = [];
    expect(await alice.ask('b2bua', '', { 'Request-URI': 'nobody@x' })).toMatchObject({ Code: 480 });
    await untilNothingLeft(...nodes);
  });

  test('on one node have a call that does not cross NATS', async () => {
    const { nats, nodes } = await startCluster();
    const [alice, bob] = [await nodes[0].connect('alice@x'), await nodes[0].connect('bob@x')];
    const spy = await connect({ servers: nats.url });
    onTestFinished(() => spy.close());
    const seen = [];
    spy.subscribe('slphost.>', { callback: (_, { subject }) => seen.push(subject) });
    await spy.flush();
    const { a } = await alice.call(bob, 'b2bua');
    alice.follow(a, 'BYE', 3);
    await bob.next({ Type: 'BYE' });
    const before = seen.length;
    await expect.poll(() => seen.length).toBeGreaterThan(before + 6);
    expect(new Set(seen)).toEqual(new Set(['slphost.1.beats']));
  });

  test('keep their calls, and get what has waited, whichever node they connect to next', async () => {
    const { nodes } = await startCluster();
    const parties = { alice: await nodes[0].connect('alice@x'), bob: await nodes[1].connect('bob@x') };
    const { a, b } = await parties.alice.call(parties.bob, 'b2bua');
    const legs = { alice: a, bob: b };
    const at = { alice: 0, bob: 1 };
    let cseq = 10;
    // To a third node, to the call's own node, away from that, back to it, and to the same node again.
    for (const [name, node] of [
      ['bob', 2],
      ['bob', 0],
      ['alice', 1],
      ['alice', 2],
      ['bob', 1],
      ['bob', 1],
      ['alice', 0],
    ]) {
      const other = name === 'bob' ? 'alice' : 'bob';
      parties[name].ws.terminate();
      await nodes[at[name]].untilMetric('away_users', {}, 1);
      const sent = [1, 2, 3].map((Body) => parties[other].follow(legs[other], 'INFO', ++cseq, { Body }));
      const back = (parties[name] = await nodes[(at[name] = node)].connectAtOnce(`${name}@x`));
      const own = back.follow(legs[name], 'INFO', ++cseq, { Body: 'back' });
      for (const Body of [1, 2, 3]) back.answer(await back.next({ Type: 'INFO', Body }), 200);
      const got = [];
      while (got.length < 4) got.push(await parties[other].next());
      expect(got.filter(({ Code }) => Code === 200).map(({ CSeq }) => CSeq)).toEqual(sent.map(({ CSeq }) => CSeq));
      parties[other].answer(
        got.find(({ Body }) => Body === 'back'),
        200,
      );
      await back.next({ Code: 200, CSeq: own.CSeq });
    }
    parties.bob.follow(b, 'BYE', ++cseq);
    parties.alice.answer(await parties.alice.next({ Type: 'BYE' }), 200);
    await untilNothingLeft(...nodes);
    expect(await Promise.all(nodes.map((node) => node.metric('tenant_users')))).toEqual([1, 1, 0]);
  });

  test('have one connection in the whole cluster, and lose their calls when the grace is over', async () => {
    const { nodes } = await startCluster({ config: { jsip: { reconnectGrace: '500ms' } } });
    const [alice, old] = [await nodes[0].connect('alice@x'), await nodes[1].connect('bob@x')];
    await alice.call(old, 'b2bua');
    const bob = await nodes[2].connect('bob@x');
    expect(await old.closed).toMatchObject({ code: 4000 });
    bob.ws.terminate();
    alice.answer(await alice.next({ Type: 'BYE' }), 200);
    expect(await alice.ask('b2bua', '', to(bob))).toMatchObject({ Code: 480 });
    await untilNothingLeft(...nodes);
  });

  test("reach a task by its relid from every node, and not another tenant's", async () => {
    const { nodes } = await startCluster({
      plugins: { door },
      config: { tenants: { acme: { domains: ['acme.test'] } } },
    });
    const parties = await Promise.all(nodes.map((node) => node.connect(`${node.name}@x`)));
    const Router = `host.test;relid=${(await parties[1].ask('door')).Body}`;
    for (const [at, party] of parties.entries())
      expect((await party.ask('', '', { Router })).Body).toBe(`${party.id} ${at + 1}`);
    const stranger = await nodes[2].connect('eve@acme.test');
    expect(await stranger.ask('', '', { Router })).toMatchObject({ Code: 404 });
    expect(await parties[0].ask('', '', { Router: `${Router}0` })).toMatchObject({ Code: 404 });
    for (const node of nodes) await node.untilMetric('cluster_passages', {}, 0);
  });

  test('of another tenant cannot be reached, and no name is a wildcard', async () => {
    const { nodes } = await startCluster({
      shipped: ['b2bua', '@acme/b2bua'],
      config: { tenants: { acme: { domains: ['acme.test'] }, default: { grants: { users: ['acme'] } } } },
    });
    const names = ['bob@x', '*', '>', 'a.*@x', 'a.>', 'a b', 'carol@acme.test'];
    const [bob, star, ...others] = await Promise.all(names.map((name) => nodes[1].connect(name)));
    const [alice, eve] = [await nodes[0].connect('alice@x'), await nodes[0].connect('eve@acme.test')];
    expect(await eve.ask('b2bua', '', to(bob))).toMatchObject({ Code: 480 });
    for (const uri of ['*@x', 'a.b@x', `${'€'.repeat(1000)}@x`])
      expect(await alice.ask('b2bua', '', { 'Request-URI': uri })).toMatchObject({ Code: 480 });
    for (const party of [bob, others[1], others.at(-1)]) {
      alice.start('MESSAGE', 'b2bua', to(party));
      party.answer(await party.next({ Type: 'MESSAGE' }), 200);
      await alice.next({ Code: 200 });
    }
    expect(await eve.ask('b2bua', '', to(bob))).toMatchObject({ Code: 480 });
    for (const party of [bob, star, ...others]) await party.flush();
    expect([bob, star, ...others].flatMap(({ inbox }) => inbox)).toEqual([]);
  });
});

describe('SIP', () => {
  const config = { defaultSlp: 'b2bua', sip: { udp: ANY, tcp: ANY } };

  test('a registration is reached from any node, and follows its phone to another', async () => {
    const { nodes } = await startCluster({ config });
    const [carol, dave] = [await nodes[0].phone('carol@localhost', 'tcp'), await nodes[1].phone('dave@localhost')];
    expect(await dave.register()).toMatchObject({ code: 200 });
    carol.start('INVITE', 'sip:dave@localhost', { body: sdp('carol') });
    const invite = await dave.next({ method: 'INVITE', body: sdp('carol') });
    dave.answer(invite, 180);
    await carol.next({ code: 180 });
    dave.answer(invite, 200, { body: sdp('dave') });
    carol.follow(await carol.next({ code: 200, body: sdp('dave') }), 'ACK');
    await dave.next({ method: 'ACK' });
    dave.follow(invite, 'BYE');
    await dave.next({ code: 200 });
    carol.answer(await carol.next({ method: 'BYE' }), 200);
    await untilNothingLeft(...nodes);

    dave.hostPort = (await nodes[2].phone('any@localhost')).hostPort;
    await dave.register();
    await nodes[1].untilMetric('sip_contacts', {}, 0);
    const alice = await nodes[1].connect('alice@localhost');
    const call = alice.start('INVITE', 'b2bua', { 'Request-URI': 'dave@localhost', Body: sdp('alice') });
    const ringing = await dave.next({ method: 'INVITE' });
    dave.answer(ringing, 180);
    await alice.next({ Code: 180 });
    alice.follow(call, 'CANCEL', 2);
    dave.answer(await dave.next({ method: 'CANCEL' }), 200);
    dave.answer(ringing, 487);
    await dave.next({ method: 'ACK' });
    await untilNothingLeft(...nodes);
  });

  test('a phone reaches a relid on another node', async () => {
    const { nodes } = await startCluster({ plugins: { door }, config });
    const alice = await nodes[0].connect('alice@localhost');
    const relid = (await alice.ask('door')).Body;
    const carol = await nodes[1].phone('carol@localhost');
    const answer = await carol.ask('INVITE', `sip:door@localhost;relid=${relid}`, { body: sdp('carol') });
    expect(answer).toMatchObject({ code: 200, body: 'carol@localhost 1' });
    carol.follow(answer, 'ACK');
    carol.follow(answer, 'BYE');
    await carol.next({ code: 200, CSeq: /BYE/ });
    await nodes[1].untilMetric('sip_legs', {}, 0);
  });

  test('a number goes to the trunk that has registered with another node', async () => {
    const sip = {
      ...config.sip,
      trunks: { pbx: { password: 'long enough secret' } },
      dialPlan: [{ prefix: '9', trunk: 'pbx' }],
    };
    const { nodes } = await startCluster({ config: { ...config, sip } });
    const alice = await nodes[0].connect('alice@localhost');
    expect(await alice.ask('b2bua', 'hi', { 'Request-URI': 'tel:911' })).toMatchObject({ Code: 480 });
    const pbx = await nodes[2].phone('pbx@localhost');
    expect(await pbx.register({ password: 'long enough secret' })).toMatchObject({ code: 200 });
    alice.start('MESSAGE', 'b2bua', { 'Request-URI': 'tel:911', Body: 'hi' });
    pbx.answer(await pbx.next({ method: 'MESSAGE', uri: /^sip:911@/ }), 200);
    await alice.next({ Code: 200 });
    for (const node of nodes) await node.untilMetric('sip_legs', {}, 0);
  });
});
