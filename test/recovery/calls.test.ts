/** Calls through a `kill -9` of a host on its own. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { callPlugin } from '../calls/scene.ts';
import { polite } from '../shipped/shipped.ts';
import { Phone, sdp } from '../support/phone.ts';
import { checked, sipCall, startRestarting } from './scene.ts';

const cseqOf = ({ CSeq }) => parseInt(CSeq);
const callsOf = async ({ host }) => (await host.api('/slphost/v1/tenants/default/calls')).json();

async function twoPhones(options) {
  const scene = await startRestarting(options);
  return { scene, alice: await scene.phone('alice@localhost'), bob: await scene.registered('bob@localhost') };
}

test('a call over UDP goes on, under its id and with a higher CSeq, through two crashes', async () => {
  const { scene, alice, bob } = await twoPhones();
  const { a, b } = await sipCall(alice, bob);
  const [before] = await callsOf(scene);
  await scene.stored(2);
  // This request's CSeq is in no snapshot.
  alice.follow(a, 'INFO');
  let last = await bob.next({ method: 'INFO' });

  for (const round of [1, 2]) {
    await scene.crash();
    const [, check] = await Promise.all([checked(alice), checked(bob)]);
    expect(cseqOf(check), `round ${round}`).toBeGreaterThan(cseqOf(last));
    expect(check).toMatchObject({ From: b.From, 'Call-ID': b['Call-ID'] });
    last = check;
  }
  expect(await callsOf(scene)).toMatchObject([{ id: before.id, control: 'unattached', hasOutlived: true }]);
  expect((await scene.command('trace', '--api', scene.host.urls.api)).stdout).toContain('the call is restored');

  bob.follow(b, 'INVITE', { body: sdp('b', 2) });
  alice.answer(await alice.next({ method: 'INVITE', body: sdp('b', 2) }), 200, { body: sdp('a', 2) });
  bob.follow(await bob.next({ code: 200, body: sdp('a', 2) }), 'ACK');
  await alice.next({ method: 'ACK' });
  alice.follow(a, 'BYE');
  await alice.next({ code: 200 });
  bob.answer(await bob.next({ method: 'BYE' }), 200);
  await scene.nothingLeft();
  await scene.stored(1);
});

test('a new Contact, session interval and description are stored, and a transfer after the restart offers that description', async () => {
  const scene = await startRestarting();
  const [alice, bob, moved] = [
    await scene.host.connect('alice@x'),
    await scene.registered('bob@localhost'),
    await scene.phone('bob@localhost'),
  ];
  const a = alice.start('INVITE', 'b2bua', { 'Request-URI': bob.user, Body: sdp('a') });
  const b = await bob.next({ method: 'INVITE' });
  bob.answer(b, 200, { body: sdp('b') });
  await alice.next({ Code: 200 });
  alice.follow(a, 'ACK', 2, { RelatedID: 1 });
  await scene.stored(2);
  moved.tag = bob.tag;
  moved.follow(b, 'UPDATE', { body: sdp('b', 2), 'Session-Expires': '90;refresher=uas', Supported: 'timer' });
  alice.answer(await alice.next({ Type: 'UPDATE' }), 200, { Body: sdp('a', 2) });
  await moved.next({ code: 200 });
  await scene.stored(2);
  await scene.crash();
  expect(await checked(moved)).toMatchObject({ uri: moved.contact, 'Session-Expires': '90;refresher=uac' });
  await checked(await scene.host.connect(alice.id));
  const carol = await scene.registered('carol@localhost');
  moved.follow(b, 'REFER', { 'Refer-To': '<sip:carol@localhost>' });
  await carol.next({ method: 'INVITE', body: sdp('a', 2) });
});

test('a party that knows no UPDATE is asked with OPTIONS, and one that has left ends the call', async () => {
  const { scene, alice, bob } = await twoPhones();
  await sipCall(alice, bob, { Allow: 'INVITE, ACK, BYE, OPTIONS' });
  await scene.stored(2);
  await scene.crash();
  await checked(alice, 200, 'OPTIONS');
  await checked(bob, 405);
  await checked(bob, 481, 'OPTIONS');
  alice.answer(await alice.next({ method: 'BYE' }), 200);
  bob.answer(await bob.next({ method: 'BYE' }), 481);
  await scene.nothingLeft();
  expect(await scene.host.metric('restored_calls_unconfirmed_total')).toBe(1);
});

test("a proxy's 500 confirms nobody", async () => {
  const { scene, alice, bob } = await twoPhones();
  await sipCall(alice, bob);
  await scene.stored(2);
  await scene.crash();
  await Promise.all([checked(alice), checked(bob, 500)]);
  await checked(bob, 502, 'OPTIONS');
  await alice.next({ method: 'BYE' });
});

test('a trunk over TCP is dialled again, and its first answer confirms the call', async () => {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  const accepted = async () => new Phone('100@carrier.test', 'tcp').use((await once(server, 'connection'))[0]);
  const trunks = { carrier: { address: `127.0.0.1:${server.address().port}`, transport: 'tcp' } };
  const scene = await startRestarting({ sip: { trunks, dialPlan: [{ prefix: '1', trunk: 'carrier' }] } });
  const alice = await scene.phone('alice@localhost');
  alice.start('INVITE', 'sip:100@localhost', { body: sdp('a') });
  const carrier = await accepted();
  carrier.answer(await carrier.next({ method: 'INVITE' }), 200, {
    body: sdp('b'),
    Contact: `<${carrier.contact};transport=tcp>`,
  });
  alice.follow(await alice.next({ code: 200 }), 'ACK');
  await scene.stored(1);
  await Promise.all([scene.crash(), checked(alice), accepted().then(checked)]);
  await scene.host.untilMetric('messages_total', { direction: 'in', method: 'UPDATE', class: '2xx' }, 2);
});

test('a call that is too large to store gets BYE at a stop that keeps calls', async () => {
  const scene = await startRestarting({ config: { shutdownTime: '1s' } });
  const [alice, bob] = [await scene.host.connect('alice@x'), await scene.host.connect('bob@x')];
  alice.start('INVITE', 'b2bua', { Body: 'x'.repeat(200_000) });
  bob.answer(await bob.next({ Type: 'INVITE' }), 200, { Body: 'y'.repeat(200_000) });
  await alice.next({ Code: 200 });
  await scene.host.logged(/^a call is not stored/);
  await Promise.all([scene.command('stop', '--keep-calls'), alice.next({ Type: 'BYE' }), bob.next({ Type: 'BYE' })]);
});

test('a withheld caller stays withheld', async () => {
  const { scene, alice, bob } = await twoPhones();
  const { a } = await sipCall(alice, bob, { Privacy: 'id' });
  await scene.stored(2);
  await scene.crash();
  const [, check] = await Promise.all([checked(alice), checked(bob)]);
  alice.follow(a, 'BYE');
  const bye = await bob.next({ method: 'BYE' });
  expect(check.text + bye.text).not.toContain('alice');
});

test('JSIP and TCP parties go on when they connect again, and hear what has waited for them', async () => {
  const scene = await startRestarting();
  const alice = await scene.host.connect('alice@x');
  const Contact = '<sip:bob@192.0.2.7:5060;transport=tcp>';
  const bob = await scene.registered('bob@localhost', 'tcp', { Contact });
  const a = alice.start('INVITE', 'b2bua', { 'Request-URI': bob.user, Body: sdp('a') });
  const b = await bob.next({ method: 'INVITE' });
  bob.answer(b, 200, { body: sdp('b'), Contact });
  await alice.next({ Code: 200 });
  alice.follow(a, 'ACK', 2, { RelatedID: 1 });
  await scene.stored(2);
  await scene.crash();

  const aliceAgain = await scene.host.connect(alice.id);
  await checked(aliceAgain);
  aliceAgain.follow(a, 'INFO', 3, { Body: 'early' });
  await aliceAgain.flush();
  const bobAgain = Object.assign(await scene.registered(bob.user, 'tcp', { Contact }), { tag: bob.tag });
  bobAgain.answer(await bobAgain.next({ method: 'INFO', body: 'early' }), 200);
  await aliceAgain.next({ Code: 200, CSeq: 3 });
  await checked(bobAgain);
  bobAgain.follow(b, 'BYE');
  aliceAgain.answer(await aliceAgain.next({ Type: 'BYE', DialogueID: a.DialogueID }), 200);
  await scene.nothingLeft();
});

test('a party that does not return in its grace ends the call', async () => {
  const scene = await startRestarting({ config: { jsip: { reconnectGrace: '1s' } } });
  const [alice, bob] = [await scene.phone('alice@localhost'), await scene.host.connect('bob@localhost')];
  alice.start('INVITE', 'sip:bob@localhost', { body: sdp('a') });
  bob.answer(await bob.next({ Type: 'INVITE' }), 200, { Body: sdp('b') });
  alice.follow(await alice.next({ code: 200 }), 'ACK');
  await scene.stored(1);
  await scene.crash();
  await checked(alice);
  alice.answer(await alice.next({ method: 'BYE' }), 200);
  await scene.host.logged(/has not come back in time/, { userid: bob.id });
  await scene.nothingLeft();
});

const WITH_TIMER = callPlugin('async (call) => { await call.bridge(); setTimeout(() => call.end(), 1e6); }');

test.for([
  ['has a timer', { plugins: { p: WITH_TIMER } }],
  [
    'has onFailure: end',
    {
      plugins: { p: callPlugin('(call) => call.bridge()') },
      files: { 'plugins/p/plugin.json': '{ "onFailure": "end" }' },
    },
  ],
  ['has been deleted', { plugins: { p: callPlugin('(call) => call.bridge()') }, isDeleted: true }],
])('both parties get BYE if the plugin %s', async ([, { isDeleted, ...contents }]) => {
  const scene = await startRestarting(contents);
  const [alice, bob] = [await scene.host.connect('alice@x'), await scene.registered('bob@localhost')];
  const a = alice.start('INVITE', 'p', { 'Request-URI': bob.user, Body: sdp('a') });
  bob.answer(await bob.next({ method: 'INVITE' }), 200, { body: sdp('b') });
  await alice.next({ Code: 200 });
  alice.follow(a, 'ACK', 2, { RelatedID: 1 });
  await bob.next({ method: 'ACK' });
  await scene.stored(2);
  await scene.kill();
  if (isDeleted) scene.host.root.remove('plugins/p');
  await scene.start();
  bob.answer(await bob.next({ method: 'BYE' }), 200);
  const aliceAgain = await scene.host.connect(alice.id);
  aliceAgain.answer(await aliceAgain.next({ Type: 'BYE', DialogueID: a.DialogueID }), 200);
  await scene.nothingLeft();
  expect(await scene.host.metric('snapshots_unrestored_total', { kind: 'call' })).toBe(1);
});

test('with onFailure: keep, the plugin resumes the call with what it has saved', async () => {
  const source = callPlugin(
    'async (call) => { await call.bridge(); call.save({ left: 42 }); }',
    "onResume: (call, saved) => (calls.push(call), console.log('resumed with', saved.left))",
  );
  const scene = await startRestarting({
    plugins: { p: source },
    files: { 'plugins/p/plugin.json': '{ "onFailure": "keep" }' },
  });
  await (await scene.host.connect('alice@x')).call(await scene.host.connect('bob@x'), 'p');
  await scene.stored(1);
  await scene.crash();
  await scene.host.logged(/^resumed with 42$/);
  const parties = await Promise.all(['alice@x', 'bob@x'].map((id) => scene.host.connect(id)));
  await Promise.all(parties.map((party) => checked(party)));
  await (await scene.host.connect('operator@x')).ask('p', 'end');
  for (const party of parties) party.answer(await party.next({ Type: 'BYE' }), 200);
  await scene.nothingLeft();
});

test("a tenant's call that has been handed through another SLP goes on as one", async () => {
  const front = callPlugin("(call) => call.bridge({ to: 'bob@acme.test', slp: 'b2bua' })");
  const scene = await startRestarting({
    shipped: ['b2bua', '@acme/b2bua'],
    plugins: { '@acme/front': front },
    config: { tenants: { acme: { domains: ['acme.test'] } } },
  });
  const connect = () => Promise.all(['alice@acme.test', 'bob@acme.test'].map((id) => scene.host.connect(id)));
  const [before, callee] = await connect();
  const { a, b } = await before.call(callee, 'front');
  await scene.stored(2);
  await scene.crash();
  const [alice, bob] = await connect();
  await Promise.all([checked(alice), checked(bob)]);
  expect(await scene.host.metric('tenant_sessions', { tenant: 'acme' })).toBe(4);
  bob.follow(b, 'INFO', 1, { Body: 'through' });
  alice.answer(await alice.next({ Type: 'INFO', Body: 'through' }), 200);
  await bob.next({ Code: 200 });
  polite(bob);
  alice.follow(a, 'BYE', 3);
  await bob.next({ Type: 'BYE' });
  await scene.nothingLeft();
});

test('slphost stop --keep-calls leaves the calls up, and SIGTERM ends them', async () => {
  const { scene, alice, bob } = await twoPhones({ config: { shutdownTime: '1s' } });
  await sipCall(alice, bob);
  expect(await scene.command('stop', '--keep-calls')).toMatchObject({ code: 0, stdout: /left its calls/ });
  expect(await scene.host.exited).toBe(0);
  expect(scene.host.lines.filter(({ level }) => level !== 'info')).toEqual([]);
  expect(await scene.command('stop')).toMatchObject({ code: 3, stderr: /no host on the root/ });
  await scene.start();
  await Promise.all([checked(alice), checked(bob)]);

  scene.host.child.kill('SIGTERM');
  for (const phone of [alice, bob]) phone.answer(await phone.next({ method: 'BYE' }), 200);
  await scene.host.exited;
  await scene.start();
  expect(await scene.host.logged(/^restored/)).toMatchObject({ calls: 0, registrations: 1, unrestored: 0 });
});

test('a start that fails leaves the calls to the next one', async () => {
  const { scene, alice, bob } = await twoPhones();
  const { a } = await sipCall(alice, bob);
  await scene.stored(2);
  await scene.kill();
  scene.host.root.configure({ ...scene.settings, rtc: { listen: `127.0.0.1:${scene.port}` } });
  expect(await scene.command('serve')).toMatchObject({ code: 1, stderr: /rtc.listen/ });
  await scene.start({});
  expect(await scene.host.logged(/^restored/)).toMatchObject({ calls: 1 });
  alice.follow(a, 'BYE');
  await expect.poll(() => bob.inbox.some(({ method }) => method === 'BYE')).toBe(true);
});

test('calls.durable: false stores nothing, and drops what an earlier run has stored', async () => {
  const { scene, alice, bob } = await twoPhones();
  const { a } = await sipCall(alice, bob);
  await scene.stored(2);
  await scene.crash({ calls: { durable: false } });
  await bob.register();
  expect(await scene.command('stop', '--keep-calls')).toMatchObject({ code: 1, stderr: /calls.durable is false/ });
  await scene.stored(0);
  await scene.crash({});
  alice.follow(a, 'BYE');
  await alice.next({ code: 481 });
  expect(await scene.host.metric('sip_contacts')).toBe(0);
});
