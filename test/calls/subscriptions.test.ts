import { describe, expect, test } from 'vitest';
import { killRunner } from '../support/neighbours.ts';
import { Phone, startSip } from '../support/phone.ts';
import { keys, mediaOf, startDesks } from './desk.ts';

const BOB = 'sip:bob@localhost';
const ACTIVE = { Event: 'presence', 'Subscription-State': 'active;expires=600', 'Content-Type': 'text/plain' };

async function notified(phone, wanted, code = 200) {
  const notify = await phone.next({ method: 'NOTIFY', ...wanted });
  phone.answer(notify, code);
  return notify;
}

describe('b2bua', () => {
  async function subscribed(options) {
    const scene = await startDesks(options);
    const { alice, bob } = scene;
    alice.start('SUBSCRIBE', BOB, { Event: 'presence', Expires: 600 });
    const b = await bob.next({ method: 'SUBSCRIBE', Event: 'presence', Expires: '600' });
    bob.answer(b, 200, { Expires: 600 });
    return { ...scene, a: await alice.next({ code: 200, Expires: '600' }), b };
  }

  test('relays a subscription: its NOTIFYs, a refresh, and its end', async () => {
    const { host, alice, bob, a, b, nothingLeft } = await subscribed();
    await host.advance(500_000);
    alice.follow(a, 'SUBSCRIBE', { Event: 'presence', Expires: 600 });
    bob.answer(await bob.next({ method: 'SUBSCRIBE', 'Call-ID': b['Call-ID'] }), 200, { Expires: 600 });
    await alice.next({ code: 200 });
    await host.advance(500_000);
    bob.follow(b, 'NOTIFY', { ...ACTIVE, body: 'open' });
    await notified(alice, { 'Call-ID': a['Call-ID'], body: 'open' });
    await bob.next({ code: 200 });
    expect(await host.metric('tenant_subscriptions')).toBe(2);

    alice.follow(a, 'SUBSCRIBE', { Event: 'presence', Expires: 0 });
    bob.answer(await bob.next({ Expires: '0' }), 200, { Expires: 0 });
    await alice.next({ code: 200 });
    bob.follow(b, 'NOTIFY', { Event: 'presence', 'Subscription-State': 'terminated;reason=timeout' });
    await notified(alice, { 'Subscription-State': 'terminated;reason=timeout' });
    await bob.next({ code: 200 });
    await host.settle();
    expect([await host.metric('dialogues'), await host.metric('tenant_subscriptions')]).toEqual([0, 0]);
    await nothingLeft();
  });

  test('relays a NOTIFY that overtakes the 200', async () => {
    const { alice, bob } = await startDesks();
    alice.start('SUBSCRIBE', BOB, { Event: 'presence' });
    const b = await bob.next();
    bob.follow(b, 'NOTIFY', { ...ACTIVE, body: 'early' });
    await notified(alice, { body: 'early' });
    await bob.next({ code: 200 });
    bob.answer(b, 200, { Expires: 600 });
    await alice.next({ code: 200 });
    bob.follow(b, 'NOTIFY', { ...ACTIVE, body: 'later' });
    await notified(alice, { body: 'later' });
  });

  test('keeps nothing of a subscription that has expired', async () => {
    const { host, alice, got, nothingLeft } = await subscribed();
    await host.advance(599_000);
    expect(await got(alice)).toEqual([]);
    await host.advance(1000);
    await notified(alice, { 'Subscription-State': 'terminated;reason=timeout' });
    await nothingLeft();
  });

  test('ends a subscription whose watcher has forgotten it', async () => {
    const { host, alice, bob, b } = await subscribed();
    bob.follow(b, 'NOTIFY', ACTIVE);
    await notified(alice, {}, 481);
    await bob.next({ code: 481 });
    await host.untilTablesEmpty();
  });

  test('refuses subscriptions beyond the tenant’s limit', async () => {
    const { host, carol } = await subscribed({ config: { limits: { subscriptions: 2 } } });
    expect(await carol.ask('SUBSCRIBE', BOB, { Event: 'presence' })).toMatchObject({ code: 503 });
    expect(await host.metric('tenant_limit_hits_total', { limit: 'subscriptions' })).toBe(1);
  });

  test('relays between JSIP and SIP', async () => {
    const { host, bob } = await startDesks();
    const dave = await host.connect('dave@localhost');
    const { DialogueID } = dave.start('SUBSCRIBE', undefined, {
      'Request-URI': bob.user,
      Event: 'presence',
      Expire: 60,
    });
    const b = await bob.next({ Expires: '60' });
    bob.answer(b, 200, { Expires: 60 });
    await dave.next({ Code: 200, Expire: 60 });
    bob.follow(b, 'NOTIFY', { ...ACTIVE, body: 'open' });
    dave.answer(await dave.next({ Type: 'NOTIFY', DialogueID, Body: 'open' }), 200);
    await bob.next({ code: 200 });
  });

  test('relays an unsolicited NOTIFY, which a plugin that has not asked for it never sees', async () => {
    const { alice, bob, nothingLeft } = await startDesks({ shipped: ['b2bua', 'echo'] });
    const waiting = { Event: 'message-summary', 'Content-Type': 'text/plain', body: 'Messages-Waiting: yes' };
    alice.start('NOTIFY', BOB, waiting);
    await notified(bob, waiting);
    await alice.next({ code: 200 });
    expect(await alice.ask('NOTIFY', `${BOB};type=echo`, waiting)).toMatchObject({ code: 481 });
    await nothingLeft();
  });
});

describe('onSubscribe', () => {
  const door = `// @ts-nocheck
    import { onSubscribe } from 'slphost/calls';
    export const getInstance = (task) => onSubscribe(task, 'door', async (subscription) => {
      if (subscription.request.userid.startsWith('carol')) return;
      subscription.notify({ body: 'shut' });
      setTimeout(() => subscription.notify({ body: 'open' }), 5000);
      await subscription.ended;
      console.log('unwatched');
    });`;
  const DOOR = 'sip:door@localhost;type=door';

  test('makes a notifier, which answers refreshes and expires by itself', async () => {
    const { host, alice, nothingLeft } = await startDesks({ plugins: { door } });
    const a = await alice.ask('SUBSCRIBE', DOOR, { Event: 'door', Expires: 60 });
    await notified(alice, { Event: 'door', 'Subscription-State': 'active;expires=60', body: 'shut' });
    await host.advance(5000);
    await notified(alice, { body: 'open' });
    alice.follow(a, 'SUBSCRIBE', { Event: 'door', Expires: 10 });
    await alice.next({ code: 200, Expires: '10' });
    await notified(alice, { body: 'open' });
    await host.advance(10_000);
    await notified(alice, { 'Subscription-State': 'terminated;reason=timeout' });
    await host.logged('unwatched');
    await nothingLeft();
  });

  test('refuses other packages, and watchers whom the logic turns down', async () => {
    const { alice, carol } = await startDesks({ plugins: { door } });
    expect(await alice.ask('SUBSCRIBE', DOOR, { Event: 'window' })).toMatchObject({
      code: 489,
      'Allow-Events': 'door',
    });
    expect(await carol.ask('SUBSCRIBE', DOOR, { Event: 'door' })).toMatchObject({ code: 403 });
  });

  test('has its watchers told to subscribe again when the plugin is lost', async () => {
    const { host, alice } = await startDesks({ plugins: { door } });
    await alice.ask('SUBSCRIBE', DOOR, { Event: 'door' });
    await notified(alice, { body: 'shut' });
    await killRunner(host);
    await notified(alice, { 'Subscription-State': /^terminated;reason=(deactivated|probation)/ });
  });
});

describe('the dialog package', () => {
  const states = ({ body }) =>
    Array.from(body.matchAll(/direction="(\w+)"><state>(\w+)/g), (each) => each.slice(1).join(' '));

  test('shows a user’s calls as they ring, are answered and end', async () => {
    const { alice, bob, carol, nothingLeft } = await startDesks();
    const watch = await carol.ask('SUBSCRIBE', BOB, { Event: 'dialog', Expires: 600 });
    const lamp = async (version) =>
      states(
        await notified(carol, {
          'Content-Type': 'application/dialog-info+xml',
          body: new RegExp(`version="${version}" state="full" entity="sip:bob@localhost"`),
        }),
      );
    expect(await lamp(0)).toEqual([]);
    alice.start('INVITE', BOB, { body: mediaOf('alice') });
    const b = await bob.next();
    expect(await lamp(1)).toEqual(['recipient early']);
    bob.answer(b, 200, { body: mediaOf('bob') });
    alice.follow(await alice.next({ code: 200 }), 'ACK');
    await bob.next({ method: 'ACK' });
    expect(await lamp(2)).toEqual(['recipient confirmed']);
    await keys.hangsUp(bob, b, alice);
    expect(await lamp(3)).toEqual(['recipient terminated']);
    carol.follow(watch, 'SUBSCRIBE', { Event: 'dialog', Expires: 0 });
    await carol.next({ code: 200 });
    await notified(carol, { 'Subscription-State': /^terminated/ });
    await nothingLeft();
  });

  test('serves JSIP watchers and JSIP users, and does not name a private caller', async () => {
    const { host, alice } = await startDesks();
    const [dave, erin] = [await host.connect('dave@localhost'), await host.connect('erin@localhost')];
    alice.start('INVITE', 'sip:dave@localhost', { Privacy: 'id' });
    await dave.next({ Type: 'INVITE' });
    erin.start('SUBSCRIBE', undefined, { 'Request-URI': dave.id, Event: 'dialog' });
    await erin.next({ Code: 200, Expire: 3600 });
    const { Body } = await erin.next({ Type: 'NOTIFY', Body: /<state>early/ });
    expect(Body).not.toContain('alice');
  });

  test('shows the calls of the user that a number leads to', async () => {
    const { alice, bob, carol } = await startDesks({ config: { numbers: { 200: { user: 'bob' } } } });
    await keys.connect(alice, bob);
    await carol.ask('SUBSCRIBE', 'sip:200@localhost', { o: 'dialog' });
    expect(states(await notified(carol, { body: /entity="sip:200@localhost"/ }))).toEqual(['recipient confirmed']);
  });

  test('ends for a watcher whose password a reload has taken away', async () => {
    const { host, settings, phone, got } = await startSip({ sip: { users: { bob: 'b', carol: 'c' } } });
    const [bob, carol] = [
      await phone('bob@localhost', { password: 'b' }),
      await phone('carol@localhost', { password: 'c' }),
    ];
    for (const watcher of [bob, carol]) {
      await watcher.ask('SUBSCRIBE', BOB, { Event: 'dialog' });
      await notified(watcher);
    }
    await host.reload({ ...settings, sip: { ...settings.sip, users: { bob: 'b' } } });
    await notified(carol, { 'Subscription-State': 'terminated;reason=deactivated' });
    expect([await got(bob), await host.metric('tenant_subscriptions')]).toEqual([[], 1]);
  });

  test('is for the user’s own tenant, unless the request names an SLP', async () => {
    const carrier = await Phone.open('+1@carrier.test');
    const { alice, bob, phone, join } = await startDesks({
      config: { tenants: { acme: { domains: ['acme.test'] } } },
      sip: { trunks: { carrier: { address: carrier.place } } },
    });
    for (const stranger of [await phone('eve@acme.test'), join(carrier)])
      expect(await stranger.ask('SUBSCRIBE', BOB, { Event: 'dialog' })).toMatchObject({ code: 403 });
    alice.start('SUBSCRIBE', `${BOB};type=b2bua`, { Event: 'dialog' });
    await bob.next({ method: 'SUBSCRIBE', Event: 'dialog' });
  });
});
