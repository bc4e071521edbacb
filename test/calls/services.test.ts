/** The services of RFC 5359 that `docs/sip.md` claims, each between SIP phones. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/root.ts';
import { keys, leadsTo, mediaOf, nameOf, replacesOf, startDesks } from './desk.ts';
import { BRIDGE, callPlugin } from './scene.ts';

const { connect, refer, hears, picksUp, turnsTo, hangsUp, isHungUpOn } = keys;
const [BOB, CAROL] = ['sip:bob@localhost', 'sip:carol@localhost'];

async function holds(phone, known, other, direction = 'sendonly') {
  const { CSeq } = phone.follow(known, 'INVITE', { body: `${mediaOf(nameOf(phone), phone.sent)}a=${direction}\r\n` });
  other.answer(await other.next({ body: new RegExp(direction) }), 200, { body: mediaOf(nameOf(other)) });
  await phone.next({ code: 200 });
  phone.follow(known, 'ACK', { cseq: parseInt(CSeq) });
  await other.next({ method: 'ACK' });
}

async function takesOver(phone, Replaces, other) {
  phone.start('INVITE', BOB, { Replaces, body: mediaOf(nameOf(phone)) });
  other.answer(await other.next({ body: leadsTo(nameOf(phone)) }), 200, { body: mediaOf(nameOf(other)) });
  await phone.next({ code: 200, body: leadsTo(nameOf(other)) });
}

async function lamp(phone, state) {
  const notify = await phone.next({ method: 'NOTIFY', body: new RegExp(`<state>${state}`) });
  phone.answer(notify, 200);
  const [, id, local, remote] = /call-id="(.*?)" local-tag="(.*?)" remote-tag="(.*?)"/.exec(notify.body);
  return `${id};to-tag=${remote};from-tag=${local}`;
}

const watches = (phone, uri) => phone.ask('SUBSCRIBE', uri, { Event: 'dialog' });

async function rings(alice, bob, code) {
  alice.start('INVITE', BOB, { body: mediaOf('alice') });
  bob.answer(await bob.next({ method: 'INVITE' }), code, { Contact: code === 302 ? `<${CAROL}>` : undefined });
}

const through = (logic, steps) => Object.assign(steps, { logic });
const thenCarol = `async (call) => (await call.bridge({ noAnswerMs: 9000 })).leg || call.bridge({ to: 'carol@localhost' })`;

const SERVICES = {
  async 'call hold'({ alice, bob }) {
    const { b } = await connect(alice, bob);
    await holds(bob, b, alice);
    await holds(bob, b, alice, 'sendrecv');
  },
  async 'consultation hold'({ alice, bob, carol }) {
    const { b } = await connect(alice, bob);
    await holds(bob, b, alice);
    await hangsUp(bob, (await connect(bob, carol)).a, carol);
    await holds(bob, b, alice, 'sendrecv');
  },
  async 'unattended transfer'({ alice, bob, carol }) {
    await refer(alice, (await connect(alice, bob)).a, CAROL);
    await picksUp(carol, { body: leadsTo('bob') });
    await Promise.all([turnsTo(bob, 'carol'), hears(alice, 200)]);
  },
  async 'attended transfer'({ alice, bob, carol }) {
    const [{ b }, { a }] = [await connect(alice, bob), await connect(bob, carol)];
    await refer(bob, b, `${CAROL}?Replaces=${encodeURIComponent(replacesOf(bob, a))}`);
    await Promise.all([turnsTo(carol, 'alice'), turnsTo(alice, 'carol')]);
  },
  async 'transfer by instant message'({ alice, bob, carol }) {
    bob.start('MESSAGE', CAROL, { body: replacesOf(bob, (await connect(alice, bob)).b) });
    const message = await carol.next();
    carol.answer(message, 200);
    await bob.next({ code: 200 });
    await takesOver(carol, message.body, alice);
    await isHungUpOn(bob);
  },
  'forwarding, unconditional': through(
    '(call) => call.bridge({ followRedirects: true })',
    async ({ alice, bob, carol }) => {
      await rings(alice, bob, 302);
      await carol.next({ Diversion: /reason=unconditional/ });
    },
  ),
  'forwarding on busy': through(thenCarol, async ({ alice, bob, carol }) => {
    await rings(alice, bob, 486);
    await carol.next({ body: leadsTo('alice') });
  }),
  'forwarding on no answer': through(thenCarol, async ({ host, alice, bob, carol }) => {
    await rings(alice, bob, 180);
    await host.advance(9000);
    await Promise.all([bob.next({ method: 'CANCEL' }), carol.next({ body: leadsTo('alice') })]);
  }),
  async 'three-way call, third party added'({ alice, bob, carol }) {
    const [{ b }, { a }] = [await connect(alice, bob), await connect(bob, carol)];
    await holds(bob, b, alice, 'sendrecv');
    await hangsUp(bob, a, carol);
    await hangsUp(bob, b, alice);
  },
  'find-me': through(
    `(call) => call.bridge({ inTurn: true, to: ['nobody', 'bob', 'carol'].map((name) => name + '@localhost') })`,
    async ({ alice, bob, carol }) => {
      await rings(alice, bob, 480);
      await carol.next({ body: leadsTo('alice') });
    },
  ),
  'incoming call screening': through(
    `(call, { invite }) => invite.userid === 'alice@localhost' ? call.end(403) : call.bridge()`,
    async ({ alice, bob, carol }) => {
      expect(await alice.ask('INVITE', BOB)).toMatchObject({ code: 403 });
      await connect(carol, bob);
    },
  ),
  'outgoing call screening': through(
    `(call, { invite }) => invite.requestUri.startsWith('bob') ? call.end(403) : call.bridge()`,
    async ({ alice, bob, carol }) => {
      expect(await alice.ask('INVITE', BOB)).toMatchObject({ code: 403 });
      await connect(bob, carol);
    },
  ),
  async 'call park'({ alice, bob, carol, registered }) {
    const dave = await registered('dave@localhost');
    await refer(bob, (await connect(alice, bob)).b, 'sip:dave@localhost');
    await picksUp(dave);
    await turnsTo(alice, 'dave');
    await watches(carol, 'sip:dave@localhost');
    await takesOver(carol, await lamp(carol, 'confirmed'), alice);
    await isHungUpOn(dave);
  },
  async 'call pickup'({ alice, bob, carol }) {
    await rings(alice, bob, 180);
    await alice.next({ code: 180 });
    await watches(carol, BOB);
    carol.start('INVITE', BOB, { Replaces: await lamp(carol, 'early'), body: mediaOf('carol') });
    await Promise.all([alice.next({ code: 200, body: leadsTo('carol') }), bob.next({ method: 'CANCEL' })]);
  },
  async 'automatic redial'({ alice, bob, carol }) {
    const { b } = await connect(carol, bob);
    await watches(alice, BOB);
    await lamp(alice, 'confirmed');
    await hangsUp(bob, b, carol);
    await lamp(alice, 'terminated');
  },
  async 'click to dial'({ host, alice, bob }) {
    void host.api('/sentinel-sip?subscriber=1&cgpn=alice@localhost&cdpn=bob@localhost').catch(() => {});
    await picksUp(alice);
    await bob.next({ method: 'INVITE' });
  },
};

const page = readFileSync(`${PROJECT}/docs/sip.md`, 'utf8');
const rows = Array.from(page.matchAll(/^\| (.+?) \| (yes|no) \|/gm));

test('the table has all 18, and a yes for just those that are tested', () => {
  expect(rows).toHaveLength(18);
  expect(rows.filter((row) => row[2] === 'yes').map((row) => row[1])).toEqual(Object.keys(SERVICES));
});

test.each(Object.entries(SERVICES))('%s', async (name, steps) => {
  const p = callPlugin(steps.logic ?? BRIDGE);
  const shipped = name === 'click to dial' ? ['call-services'] : ['b2bua'];
  await steps(await startDesks({ shipped, plugins: { p }, config: { defaultSlp: steps.logic ? 'p' : shipped[0] } }));
});
