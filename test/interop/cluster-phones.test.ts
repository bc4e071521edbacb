import { expect, onTestFinished, test } from 'vitest';
import { keys, leadsTo, mediaOf, replacesOf } from '../calls/desk.ts';
import { SOON, startCluster, untilNothingLeft } from '../support/cluster.ts';
import { ANY, Phone } from '../support/phone.ts';
import { answering } from '../support/root.ts';

const { connect, refer, hears, picksUp, turnsTo, hangsUp } = keys;

/** Alice, Bob and Carol, each at a node of their own. */
async function start() {
  const { nodes } = await startCluster({ config: { defaultSlp: 'b2bua', sip: { udp: ANY } } });
  const phones = await Promise.all(['alice', 'bob', 'carol'].map((name, at) => nodes[at].phone(`${name}@localhost`)));
  for (const phone of phones) await phone.register();
  for (const [at, phone] of phones.entries()) {
    const other = phones[(at + 1) % 3];
    const reaches = async () => {
      const { CSeq } = other.start('MESSAGE', `sip:${phone.user}`);
      await expect.poll(() => phone.inbox.length + other.inbox.length).toBeGreaterThan(0);
      if (phone.inbox.length > 0) phone.answer(await phone.next(), 200);
      return (await other.next({ CSeq })).code;
    };
    await expect.poll(reaches).toBe(200);
  }
  return { nodes, phones };
}

test('a blind transfer reaches a target on a third node', async () => {
  const { nodes, phones } = await start();
  const [alice, bob, carol] = phones;
  const { a, b } = await connect(alice, bob);
  await refer(bob, b, 'sip:carol@localhost');
  await picksUp(carol, { body: leadsTo('alice') });
  await Promise.all([turnsTo(alice, 'carol'), hears(bob, 200)]);
  await hangsUp(bob, b);
  await hangsUp(alice, a, carol);
  await untilNothingLeft(...nodes);
});

test.each(['bob', 'carol'])(
  'an attended transfer joins calls of two nodes, when %s has placed the second',
  async (who) => {
    const { nodes, phones } = await start();
    const [alice, bob, carol] = phones;
    const { a, b } = await connect(alice, bob);
    const second = who === 'bob' ? (await connect(bob, carol)).a : (await connect(carol, bob)).b;
    await refer(bob, b, `sip:carol@localhost?Replaces=${encodeURIComponent(replacesOf(bob, second))}`);
    await turnsTo(carol, 'alice');
    await turnsTo(alice, 'carol');
    const last = [await bob.next(), await bob.next()];
    for (const request of last) bob.answer(request, 200);
    expect(last.map(({ method, body }) => `${method} ${body.slice(8, 11)}`).sort()).toEqual(['BYE ', 'NOTIFY 200']);
    await hangsUp(bob, b);
    await hangsUp(alice, a, carol);
    await untilNothingLeft(...nodes);
  },
);

test('a number leads to a plugin with partitions, whichever node has the partition', async () => {
  const files = {
    'plugins/p/plugin.json': '{ "partitionBy": "To" }',
    'plugins/p/index.ts': answering('msg.requestUri'),
  };
  const numbers = { '5*': { slp: 'p', user: 'room' } };
  const { nodes } = await startCluster({ count: 2, files, config: { numbers, sip: { udp: ANY } } });
  for (const node of nodes) {
    const phone = await node.phone(`${node.name}@localhost`);
    expect(await phone.ask('MESSAGE', 'sip:500@localhost')).toMatchObject({ code: 200, body: 'room@localhost' });
  }
});

test('a lamp shows a call that another node keeps, and its watcher picks the call up', async () => {
  const { phones } = await start();
  const [alice, bob, carol] = phones;
  await carol.ask('SUBSCRIBE', 'sip:bob@localhost', { Event: 'dialog' });
  carol.answer(await carol.next({ method: 'NOTIFY' }), 200);
  alice.start('INVITE', 'sip:bob@localhost', { body: mediaOf('alice') });
  bob.answer(await bob.next({ method: 'INVITE' }), 180);
  await alice.next({ code: 180 });
  const notify = await carol.next({ method: 'NOTIFY', body: /<state>early/ });
  const [, id, local, remote] = /call-id="(.*?)" local-tag="(.*?)" remote-tag="(.*?)"/.exec(notify.body);
  const Replaces = `${id};to-tag=${remote};from-tag=${local}`;
  carol.start('INVITE', 'sip:bob@localhost', { Replaces, body: mediaOf('carol') });
  await carol.next({ code: 200, body: leadsTo('alice') });
  await Promise.all([alice.next({ code: 200, body: leadsTo('carol') }), bob.next({ method: 'CANCEL' })]);
});

test('one node at a time registers with a carrier, and another takes over when that one dies', async () => {
  const registrar = await Phone.open('registrar@carrier.test');
  const carrier = { address: registrar.place, register: true, login: { username: 'account', password: 'secret' } };
  const contacts = new Set();
  const answering = setInterval(() => {
    for (const request of registrar.inbox.splice(0)) {
      registrar.hostPort = Number(/:(\d+)/.exec(request.Via)[1]);
      contacts[request.Expires === '0' ? 'delete' : 'add'](registrar.hostPort);
      registrar.answer(request, 200, { Contact: undefined });
    }
  }, 20);
  onTestFinished(() => clearInterval(answering));
  const { nodes } = await startCluster({ cluster: SOON, config: { sip: { udp: ANY, trunks: { carrier } } } });
  const states = (some) =>
    Promise.all(some.map(async (node) => (await node.json('/slphost/v1/trunks'))[0].registration));
  await expect.poll(async () => (await states(nodes)).sort()).toEqual(['registered', 'standby', 'standby']);
  await expect.poll(() => contacts.size).toBe(1);
  const [holder] = nodes.splice((await states(nodes)).indexOf('registered'), 1);
  await holder.kill();
  await expect.poll(async () => (await states(nodes)).sort()).toEqual(['registered', 'standby']);
});
