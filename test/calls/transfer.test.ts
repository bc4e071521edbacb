import { describe, expect, test } from 'vitest';
import { PROFILES, profiles, untilCdrs } from '../charging/scene.ts';
import { got, polite } from '../shipped/shipped.ts';
import { killRunner } from '../support/neighbours.ts';
import { Phone } from '../support/phone.ts';
import { keys, leadsTo, mediaOf, PORTS, replacesOf, startDesks } from './desk.ts';
import { BRIDGE, callPlugin, startCalls } from './scene.ts';

const { connect, refer, hears, picksUp, turnsTo, hangsUp, isHungUpOn } = keys;
const CAROL = 'sip:carol@localhost';

const consulted = (phone, known, uri = CAROL) => `${uri}?Replaces=${encodeURIComponent(replacesOf(phone, known))}`;

describe('a blind transfer', () => {
  test.each(['callee', 'caller'])('by the %s gives the other party one re-INVITE', async (role) => {
    const { host, alice, bob, carol, got, nothingLeft } = await startDesks();
    const legs = await (role === 'callee' ? connect(alice, bob) : connect(bob, alice));
    const [alices, bobs] = role === 'callee' ? [legs.a, legs.b] : [legs.b, legs.a];
    await refer(bob, bobs, CAROL);
    const invite = await carol.next({
      From: /alice@localhost/,
      'Referred-By': '<sip:bob@localhost>',
      body: leadsTo('alice'),
    });
    carol.answer(invite, 180);
    await hears(bob, 180);
    expect(await got(alice)).toEqual([]);
    carol.answer(invite, 200, { body: mediaOf('carol') });
    await carol.next({ method: 'ACK' });
    expect(await turnsTo(alice, 'carol')).toMatchObject({ 'Call-ID': alices['Call-ID'] });
    await hears(bob, 200);
    await hangsUp(bob, bobs);
    expect([await got(alice), await got(carol)]).toEqual([[], []]);

    alice.follow(alices, 'INFO', { body: '5' });
    carol.answer(await carol.next({ method: 'INFO', body: '5' }), 200);
    await alice.next({ code: 200 });
    await hangsUp(carol, invite, alice);
    expect(await host.metric('transfers_total', { result: 'connected' })).toBe(1);
    await nothingLeft();
  });

  test('that fails leaves the transferor in the call, who can try again', async () => {
    const { host, alice, bob, carol, got, nothingLeft } = await startDesks();
    const { a, b } = await connect(alice, bob);
    await refer(bob, b, 'sip:nobody@localhost');
    await hears(bob, 480);
    await refer(bob, b, CAROL);
    carol.answer(await carol.next(), 486);
    await carol.next({ method: 'ACK' });
    await hears(bob, 486);
    expect(await got(alice)).toEqual([]);
    await hangsUp(alice, a, bob);
    expect(await host.metric('transfers_total', { result: 'failed' })).toBe(2);
    await nothingLeft();
  });

  test.each(['late', 'never'])(
    'is reported to its end if the last NOTIFY of the one before is answered %s',
    async (when) => {
      const { alice, bob, carol } = await startDesks();
      const { b } = await connect(alice, bob);
      await refer(bob, b, 'sip:nobody@localhost');
      const last = await bob.next({ method: 'NOTIFY', body: /480/ });
      await refer(bob, b, CAROL);
      if (when === 'late') bob.answer(last, 200);
      await picksUp(carol);
      await Promise.all([turnsTo(alice, 'carol'), hears(bob, 200)]);
    },
  );

  test.each([
    '"Carol, C <x>" <sip:carol@localhost>',
    'Carol <SIP:%63arol@LOCALHOST;transport=udp>;x=y',
    'sip:carol@localhost;x=1',
    '<sip:carol@localhost;method=INVITE>',
    '<sip:carol@127.0.0.1?Subject=x&Replaces=>',
  ])('takes the compact header "r: %s"', async (r) => {
    const { alice, bob, carol } = await startDesks();
    bob.follow((await connect(alice, bob)).b, 'REFER', { r });
    await carol.next({ method: 'INVITE', uri: carol.contact, To: `<${CAROL}>` });
  });

  test.each([200, 486])('goes on when the transferor hangs up at once, and the target answers %i', async (code) => {
    const { alice, bob, carol, got, nothingLeft } = await startDesks();
    const { a, b } = await connect(alice, bob);
    await refer(bob, b, CAROL);
    const invite = await carol.next();
    await hangsUp(bob, b);
    expect(await got(alice)).toEqual([]);
    carol.answer(invite, code, { body: code === 200 ? mediaOf('carol') : '' });
    await carol.next({ method: 'ACK' });
    if (code === 200) await turnsTo(alice, 'carol').then(() => hangsUp(alice, a, carol));
    else await isHungUpOn(alice);
    await nothingLeft();
  });

  test('stops ringing when the other party hangs up', async () => {
    const { alice, bob, carol, got, nothingLeft } = await startDesks();
    const { a, b } = await connect(alice, bob);
    await refer(bob, b, CAROL);
    const invite = await carol.next();
    carol.answer(invite, 180);
    await hears(bob, 180);
    await hangsUp(alice, a);
    carol.answer(await carol.next({ method: 'CANCEL' }), 200);
    carol.answer(invite, 487);
    expect(await got(bob)).toContain('BYE');
    await nothingLeft();
  });

  test('is undone if the other party refuses the new media, and tried again after glare', async () => {
    const { host, alice, bob, carol, got } = await startDesks();
    const { b } = await connect(alice, bob);
    await refer(bob, b, CAROL);
    await picksUp(carol);
    alice.answer(await alice.next({ method: 'INVITE' }), 491);
    await alice.next({ method: 'ACK' });
    await host.advance(1000);
    alice.answer(await alice.next({ method: 'INVITE' }), 488);
    await alice.next({ method: 'ACK' });
    await Promise.all([hears(bob, 488), isHungUpOn(carol)]);
    expect([await got(alice), await got(bob)]).toEqual([[], []]);
    await hangsUp(bob, b, alice);
  });

  test('of a held party offers the target media in both directions, and hangs up on a transferor who stays', async () => {
    const { host, alice, bob, carol } = await startDesks();
    const { b } = await connect(alice, bob);
    bob.follow(b, 'INVITE', { body: `${mediaOf('bob', 2)}a=sendonly\r\n` });
    alice.answer(await alice.next(), 200, { body: `${mediaOf('alice', 2)}a=recvonly\r\n` });
    bob.follow(b, 'ACK', { cseq: parseInt((await bob.next({ code: 200 })).CSeq) });
    await alice.next({ method: 'ACK' });
    bob.follow(b, 'REFER', { 'Refer-To': `<${CAROL}>`, 'Refer-Sub': 'false' });
    await bob.next({ code: 202, 'Refer-Sub': 'false' });
    await picksUp(carol, { body: /a=sendrecv/ });
    await turnsTo(alice, 'carol');
    await host.advance(3000);
    await isHungUpOn(bob);
  });

  test('can be followed by another, and the call still outlives its plugin', async () => {
    const { host, alice, bob, carol } = await startDesks();
    const { a, b } = await connect(alice, bob);
    await killRunner(host);
    await refer(bob, b, CAROL);
    const carols = await picksUp(carol);
    await Promise.all([turnsTo(alice, 'carol'), hears(bob, 200)]);
    await hangsUp(bob, b);
    await refer(carol, carols, 'sip:bob@localhost');
    await picksUp(bob, { body: leadsTo('alice') });
    await Promise.all([turnsTo(alice, 'bob'), hears(carol, 200)]);
    await hangsUp(carol, carols);
    await killRunner(host);
    await hangsUp(alice, a, bob);
    await host.untilTablesEmpty();
    expect(await host.metric('calls')).toBe(0);
  });

  test.each([
    [{}, 400],
    [{ 'Refer-To': '<sip:a@localhost>\n<sip:b@localhost>' }, 400],
    [{ 'Refer-To': `<${CAROL};method=BYE>` }, 403],
  ])('with %j gets %i', async (headers, code) => {
    const { alice, bob, carol, got } = await startDesks();
    bob.follow((await connect(alice, bob)).b, 'REFER', headers);
    await bob.next({ code });
    expect([await got(alice), await got(carol)]).toEqual([[], []]);
  });

  test('does not name a transferor who has called with privacy', async () => {
    const { alice, bob, carol, call } = await startDesks();
    await refer(bob, (await call(bob, alice, { Privacy: 'id' })).a, CAROL);
    expect((await carol.next({ method: 'INVITE' })).text).not.toContain('bob@');
  });

  test('needs a call, and one call has one at a time', async () => {
    const { alice, bob } = await startDesks();
    expect(await bob.ask('REFER', 'sip:alice@localhost', { 'Refer-To': `<${CAROL}>` })).toMatchObject({ code: 403 });
    const { b } = await connect(alice, bob);
    await refer(bob, b, CAROL);
    bob.follow(b, 'REFER', { 'Refer-To': `<${CAROL}>` });
    await bob.next({ code: 491 });
  });
});

describe('an attended transfer', () => {
  test.each(['', ';type=p'])('joins the two other parties, with the second call through "%s"', async (slp) => {
    const { alice, bob, carol, got, nothingLeft } = await startDesks({ plugins: { p: callPlugin(BRIDGE) } });
    const first = await connect(alice, bob);
    const second = await connect(bob, carol, CAROL + slp);
    await refer(bob, first.b, consulted(bob, second.a));
    expect(await turnsTo(carol, 'alice')).toMatchObject({ 'Call-ID': second.b['Call-ID'] });
    await turnsTo(alice, 'carol');
    await isHungUpOn(bob, { 'Call-ID': second.a['Call-ID'] });
    await hears(bob, 200);
    await hangsUp(bob, first.b);
    expect([await got(alice), await got(carol)]).toEqual([[], []]);
    await hangsUp(carol, second.b, alice);
    await nothingLeft();
  });

  test('that the target refuses leaves both calls as they were', async () => {
    const { alice, bob, carol, nothingLeft } = await startDesks();
    const [first, second] = [await connect(alice, bob), await connect(bob, carol)];
    await refer(bob, first.b, consulted(bob, second.a));
    carol.answer(await carol.next({ method: 'INVITE' }), 488);
    await Promise.all([carol.next({ method: 'ACK' }), hears(bob, 488)]);
    await hangsUp(bob, first.b, alice);
    await hangsUp(bob, second.a, carol);
    await nothingLeft();
  });

  test('while the target still rings calls the target afresh', async () => {
    const { host, alice, bob, carol } = await startDesks();
    const { b } = await connect(alice, bob);
    bob.start('INVITE', CAROL, { body: mediaOf('bob') });
    const ringing = await carol.next();
    carol.answer(ringing, 180);
    await refer(bob, b, consulted(bob, await bob.next({ code: 180 })));
    await host.settle();
    const [cancel, again] = ['CANCEL', 'INVITE'].map((name) => carol.inbox.find(({ method }) => method === name));
    expect([cancel['Call-ID'], again.body]).toEqual([ringing['Call-ID'], expect.stringMatching(leadsTo('alice'))]);
    carol.answer(again, 200, { body: mediaOf('carol') });
    await turnsTo(alice, 'carol');
  });

  test('while a number still rings dials that number afresh', async () => {
    const { host, alice, bob, carol } = await startDesks({
      plugins: { group: callPlugin(`(call) => call.bridge({ to: 'carol@localhost' })`) },
      config: { numbers: { 200: { slp: 'group', user: 'sales' } } },
    });
    const { b } = await connect(alice, bob);
    bob.start('INVITE', 'sip:200@localhost', { body: mediaOf('bob') });
    carol.answer(await carol.next(), 180);
    await refer(bob, b, consulted(bob, await bob.next({ code: 180 }), 'sip:200@localhost'));
    await host.settle();
    expect(carol.inbox.find(({ method }) => method === 'INVITE')?.body).toMatch(leadsTo('alice'));
  });

  test('waits for a hold of the second call that is still under way', async () => {
    const { host, alice, bob, carol } = await startDesks();
    const [first, second] = [await connect(alice, bob), await connect(bob, carol)];
    bob.follow(second.a, 'INVITE', { body: `${mediaOf('bob', 2)}a=sendonly\r\n` });
    const hold = await carol.next();
    await refer(bob, first.b, consulted(bob, second.a));
    carol.answer(hold, 200, { body: `${mediaOf('carol', 2)}a=recvonly\r\n` });
    bob.follow(await bob.next({ code: 200 }), 'ACK');
    await carol.next({ method: 'ACK' });
    await host.advance(1000);
    await turnsTo(carol, 'alice');
    await turnsTo(alice, 'carol');
  });

  test.each([
    ['its own SLP', ['b2bua', '@acme/b2bua'], {}],
    ['an SLP that it has been granted', ['b2bua'], { slps: ['default/b2bua'] }],
  ])('and a blind one after it work for a tenant with %s', async (_, shipped, grants) => {
    const acme = { domains: ['acme.test'], defaultSlp: 'b2bua', grants };
    const tenants = { acme, default: { grants: { users: ['acme'] } } };
    const { registered } = await startDesks({ shipped, config: { tenants } });
    const [alice, bob, carol] = await Promise.all(Object.keys(PORTS).map((name) => registered(`${name}@acme.test`)));
    const [first, second] = [await connect(alice, bob), await connect(bob, carol)];
    await refer(bob, first.b, consulted(bob, second.a, second.a.Contact.slice(1, -1)));
    await turnsTo(carol, 'alice');
    await turnsTo(alice, 'carol');
    await isHungUpOn(bob);
    await hears(bob, 200);
    await hangsUp(bob, first.b);
    await refer(carol, second.b, 'sip:bob@127.0.0.1');
    await picksUp(bob);
    await Promise.all([turnsTo(alice, 'bob'), hears(carol, 200)]);
  });

  test('fails with 481 if the second call is not there', async () => {
    const { alice, bob } = await startDesks();
    const { b } = await connect(alice, bob);
    await refer(bob, b, `${CAROL}?Replaces=${encodeURIComponent('gone;to-tag=1;from-tag=2')}`);
    await hears(bob, 481);
  });
});

describe.each(['b2bua', 'kept'])('a transferor who hangs up during a re-INVITE of %s', (defaultSlp) => {
  /** `termNotify` keeps the call in its plugin. */
  const kept = callPlugin('(call, _, task) => ((task.termNotify = true), call.bridge())');
  const start = () => startDesks({ plugins: { kept }, config: { defaultSlp } });

  async function leavesBoth() {
    const scene = await start();
    const { alice, bob, carol } = scene;
    const [first, second] = [await connect(alice, bob), await connect(bob, carol)];
    await refer(bob, first.b, consulted(bob, second.a));
    const reinvite = await carol.next({ method: 'INVITE', body: leadsTo('alice') });
    await hangsUp(bob, first.b);
    await hangsUp(bob, second.a);
    return { ...scene, a: first.a, reinvite };
  }

  test('leaves a blind transfer to complete', async () => {
    const { host, alice, bob, carol, got, nothingLeft } = await start();
    const { a, b } = await connect(alice, bob);
    await refer(bob, b, CAROL);
    await picksUp(carol);
    const reinvite = await alice.next({ method: 'INVITE' });
    await hangsUp(bob, b);
    alice.answer(reinvite, 200, { body: mediaOf('alice') });
    await alice.next({ method: 'ACK' });
    await host.advance(2000);
    expect([await got(alice), await got(carol)]).toEqual([[], []]);
    await hangsUp(alice, a, carol);
    await nothingLeft();
  });

  test('on both calls leaves an attended transfer to complete', async () => {
    const { host, alice, carol, a, reinvite, got, nothingLeft } = await leavesBoth();
    carol.answer(reinvite, 200, { body: mediaOf('carol') });
    await Promise.all([carol.next({ method: 'ACK' }), turnsTo(alice, 'carol')]);
    await host.advance(2000);
    expect([await got(alice), await got(carol)]).toEqual([[], []]);
    await hangsUp(alice, a, carol);
    await nothingLeft();
  });

  test('on both calls ends them if the target refuses', async () => {
    const { alice, carol, reinvite, nothingLeft } = await leavesBoth();
    carol.answer(reinvite, 488);
    await carol.next({ method: 'ACK' });
    await Promise.all([isHungUpOn(alice), isHungUpOn(carol)]);
    await nothingLeft();
  });

  test('on both calls ends them if the other party hangs up too', async () => {
    const { alice, carol, a, got, nothingLeft } = await leavesBoth();
    await hangsUp(alice, a);
    expect(await got(carol)).toContain('BYE');
    await nothingLeft();
  });
});

describe('in JSIP', () => {
  const progress = async (party, code) =>
    party.answer(await party.next({ Type: 'NOTIFY', Body: new RegExp(`^SIP/2.0 ${code}`) }), 200);

  async function start(options) {
    const scene = await startCalls(options);
    return { ...scene, carol: polite(await scene.host.connect('carol@x')) };
  }

  async function completes({ alice, bob }, target) {
    target.answer(await target.next({ Type: 'INVITE', Body: 'offer' }), 200, { Body: target.id });
    await target.next({ Type: 'ACK' });
    alice.answer(await alice.next({ Type: 'INVITE', Body: target.id }), 200, { Body: 'offer' });
    await alice.next({ Type: 'ACK' });
    await progress(bob, 200);
  }

  const HAND_RELAY = `// @ts-nocheck
    import { jsipMsgClone, sendMsg } from 'slphost/rtclib';
    export const getInstance = (task) => {
      const other = new Map();
      const process = (msg) => {
        console.log('sees', msg.type);
        if (other.size === 0) {
          const id = task.newDialogueId();
          other.set(id, msg.dialogueId).set(msg.dialogueId, id);
          msg.router.shift();
        }
        sendMsg(jsipMsgClone(msg, other.get(msg.dialogueId)));
      };
      return { process };
    };`;

  test.each([
    ['slphost/calls', undefined],
    ['a plugin that relays by hand', HAND_RELAY],
  ])('a call of %s is transferred through that plugin', async (_, source) => {
    const scene = await start({ source });
    const { host, alice, bob, carol, call } = scene;
    const { a, b } = await call();
    bob.follow(b, 'REFER', 1, { 'Refer-To': 'carol@x' });
    await bob.next({ Code: 202 });
    await progress(bob, 100);
    await completes(scene, carol);
    bob.follow(b, 'BYE', 2);
    await bob.next({ Code: 200 });
    expect(await got(host, alice)).toEqual([]);
    alice.follow(a, 'BYE', 9);
    await carol.next({ Type: 'BYE' });
    expect(JSON.stringify(host.lines)).not.toMatch(/sees (REFER|NOTIFY)/);
  });

  test('Replaces is the DialogueID of the second call', async () => {
    const { host, alice, bob, carol, call } = await start();
    const { b } = await call();
    const second = await bob.call(carol, 'p');
    bob.follow(b, 'REFER', 1, { 'Refer-To': 'carol@x', Replaces: second.a.DialogueID });
    carol.answer(await carol.next({ Type: 'INVITE', DialogueID: second.b.DialogueID }), 200, { Body: 'carol' });
    alice.answer(await alice.next({ Type: 'INVITE', Body: 'carol' }), 200, { Body: 'offer' });
    expect(await got(host, bob)).toEqual([202, 'NOTIFY', 'BYE', 'NOTIFY']);
  });

  const watching = (listener) =>
    `${callPlugin(`(call, _, task) => (onTransfer(task, ${listener}), call.bridge())`)}
    import { onTransfer } from 'slphost/rtclib';`;

  test('a plugin watches a transfer, and redirects it', async () => {
    const scene = await start({
      source: watching(`async (transfer) => {
        await null;
        transfer.redirect('carol@x');
        transfer.outcome.then((code) => console.log(transfer.userid, transfer.to, transfer.isAttended, code));
      }`),
    });
    const { host, bob, carol, call } = scene;
    bob.follow((await call()).b, 'REFER', 1, { 'Refer-To': 'sales@x' });
    await bob.next({ Code: 202 });
    await progress(bob, 100);
    await completes(scene, carol);
    await host.logged('bob@x sales@x false 200');
  });

  test.each([
    ['refuses', '(transfer) => transfer.refuse()', 603],
    ['refuses with a code', '(transfer) => transfer.refuse(403)', 403],
  ])('a plugin %s, and the call goes on', async (_, listener, Code) => {
    const { host, bob, carol, call, talk } = await start({ source: watching(listener) });
    const legs = await call();
    bob.follow(legs.b, 'REFER', 1, { 'Refer-To': 'carol@x' });
    await bob.next({ Code });
    await talk(legs);
    expect([await got(host, carol), await host.metric('transfers_total', { result: 'refused' })]).toEqual([[], 1]);
  });
});

describe('the call to the target is the transferor’s', () => {
  const BARRING = callPlugin(
    `(call, caller) => caller.invite.requestUri.includes('+1900') && caller.invite.userid === 'bob@localhost' ? call.end(403) : call.bridge()`,
  );

  test('so a transfer to a number that is barred for the transferor is refused', async () => {
    const carrier = await Phone.open('+1@carrier.test');
    const { alice, bob, join, got } = await startDesks({
      plugins: { barring: BARRING },
      config: { defaultSlp: 'barring' },
      sip: { trunks: { carrier: { address: carrier.place } }, dialPlan: [{ prefix: '+', trunk: 'carrier' }] },
    });
    join(carrier);
    const { a, b } = await connect(alice, bob);
    await refer(bob, b, 'sip:+19005550100@localhost');
    await hears(bob, 403);
    expect([await got(carrier), await got(alice)]).toEqual([[], []]);
    await refer(alice, a, 'tel:+19005550100');
    await carrier.next({ method: 'INVITE', uri: /^sip:\+19005550100@/, 'P-Asserted-Identity': /alice@/ });
  });

  test('so each part has a CDR for the party who pays', async () => {
    const { host, alice, bob, carol } = await startDesks({
      shipped: ['call-services'],
      files: { [PROFILES]: profiles({ DisableCharging: true }) },
      config: { defaultSlp: 'call-services' },
    });
    const { a, b } = await connect(alice, bob);
    await host.advance(10_000);
    await refer(bob, b, CAROL);
    await picksUp(carol);
    await Promise.all([turnsTo(alice, 'carol'), hears(bob, 200)]);
    await hangsUp(bob, b);
    await host.advance(20_000);
    await hangsUp(alice, a, carol);
    const cdrs = await untilCdrs(host, 2);
    expect(cdrs.map(({ subscriber, durationSeconds }) => [subscriber, durationSeconds]).sort()).toEqual([
      ['alice@localhost', 10],
      ['bob@localhost', 20],
    ]);
  });

  test('so it counts against the tenant’s sessions', async () => {
    const { alice, bob } = await startDesks({ config: { limits: { sessions: 2 } } });
    await refer(bob, (await connect(alice, bob)).b, CAROL);
    await hears(bob, 503);
  });
});

describe('an INVITE with Replaces', () => {
  test('retrieves a call that is parked at another phone', async () => {
    const { host, alice, bob, carol, nothingLeft } = await startDesks();
    const { a, b } = await connect(alice, bob);
    carol.start('INVITE', 'sip:bob@localhost', { Replaces: replacesOf(bob, b), body: mediaOf('carol') });
    alice.answer(await alice.next({ method: 'INVITE', body: leadsTo('carol') }), 200, { body: mediaOf('alice') });
    carol.follow(await carol.next({ code: 200, body: leadsTo('alice') }), 'ACK');
    await Promise.all([alice.next({ method: 'ACK' }), isHungUpOn(bob)]);
    await hangsUp(alice, a, carol);
    expect(await host.metric('calls_replaced_total')).toBe(1);
    await nothingLeft();
  });

  test('picks up a call that rings, by what the lamp has shown', async () => {
    const { alice, bob, carol, nothingLeft } = await startDesks();
    alice.start('INVITE', 'sip:bob@localhost', { body: mediaOf('alice') });
    const ringing = await bob.next();
    bob.answer(ringing, 180);
    await alice.next({ code: 180 });
    await carol.ask('SUBSCRIBE', 'sip:bob@localhost', { Event: 'dialog', Expires: 0 });
    const notify = await carol.next({ method: 'NOTIFY', body: /<state>early/ });
    carol.answer(notify, 200);
    const [, id, local, remote] = /call-id="(.*?)" local-tag="(.*?)" remote-tag="(.*?)"/.exec(notify.body);
    const Replaces = `${id};to-tag=${remote};from-tag=${local};early-only`;
    carol.start('INVITE', 'sip:bob@localhost', { Replaces, body: mediaOf('carol') });
    carol.follow(await carol.next({ code: 200, body: leadsTo('alice') }), 'ACK');
    const a = await alice.next({ code: 200, body: leadsTo('carol') });
    alice.follow(a, 'ACK');
    bob.answer(await bob.next({ method: 'CANCEL', Reason: /completed elsewhere/ }), 200);
    bob.answer(ringing, 487);
    await hangsUp(alice, a, carol);
    await nothingLeft();
  });

  test('takes no call of another tenant, none for a trunk, and with early-only none that is answered', async () => {
    const carrier = await Phone.open('+1@carrier.test');
    const { alice, bob, carol, phone, join, got } = await startDesks({
      shipped: ['b2bua', '@acme/b2bua'],
      config: { tenants: { acme: { domains: ['acme.test'], defaultSlp: 'b2bua' } } },
      sip: { trunks: { carrier: { address: carrier.place } } },
    });
    const Replaces = replacesOf(bob, (await connect(alice, bob)).b);
    for (const [sender, more, code] of [
      [await phone('eve@acme.test'), '', 481],
      [join(carrier), '', 481],
      [carol, ';early-only', 486],
    ])
      expect(await sender.ask('INVITE', 'sip:bob@localhost', { Replaces: Replaces + more })).toMatchObject({ code });
    expect([await got(alice), await got(bob)]).toEqual([[], []]);
  });
});
