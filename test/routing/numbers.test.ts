import { describe, expect, test } from 'vitest';
import { keys, leadsTo, mediaOf, startDesks } from '../calls/desk.ts';
import { callPlugin } from '../calls/scene.ts';
import { killRunner } from '../support/neighbours.ts';
import { Phone } from '../support/phone.ts';
import { answering } from '../support/root.ts';

async function start({ sip, trunk, ...options } = {}) {
  const carrier = await Phone.open('+4420@carrier.test');
  const trunks = { carrier: { address: carrier.place, ...trunk } };
  const scene = await startDesks({
    ...options,
    sip: { trunks, dialPlan: [{ prefix: '+', trunk: 'carrier' }], ...sip },
  });
  return { ...scene, carrier: scene.join(carrier) };
}

describe('numbers', () => {
  const numbers = {
    '+1 555 555-0100': { slp: 'ivr' },
    '+1555555*': { slp: 'block' },
    '+15555550101': { user: 'alice' },
    200: { slp: 'ivr', user: 'bob' },
  };
  const plugins = { ivr: answering(`'ivr ' + msg.requestUri`), block: answering(`'block'`) };

  test('lead to an SLP by the number itself, and else by the longest prefix', async () => {
    const { carrier, bob } = await start({ plugins, config: { numbers } });
    for (const [sender, uri, body] of [
      [carrier, 'sip:+15555550100@anywhere.test', /^ivr /],
      [carrier, 'tel:+1-555-555-0100', /^ivr /],
      [carrier, 'sip:+15555550199@127.0.0.1', 'block'],
      [bob, 'sip:200@localhost', 'ivr bob@localhost'],
      [bob, 'sip:200@localhost;type=block', 'block'],
    ])
      expect((await sender.ask('MESSAGE', uri)).body, uri).toMatch(body);
  });

  test('lead to a user through the default SLP, and follow a reload', async () => {
    const { host, settings, carrier, alice, bob } = await start({ plugins, config: { numbers } });
    carrier.start('INVITE', 'sip:+15555550101@127.0.0.1');
    await alice.next({ method: 'INVITE', From: /\+4420/ });
    expect(await host.reload({ ...settings, numbers: { '+15555550101': { user: 'bob' } } })).toBe(true);
    carrier.start('INVITE', 'sip:+15555550101@127.0.0.1');
    await bob.next({ method: 'INVITE' });
  });

  test('are each tenant’s own', async () => {
    const acme = { domains: ['acme.test'], numbers: { 200: { slp: 'own' } } };
    const { phone } = await start({
      plugins: { ...plugins, '@acme/own': answering(`'acme'`) },
      config: { numbers, tenants: { acme } },
    });
    const eve = await phone('eve@acme.test');
    expect((await eve.ask('MESSAGE', 'sip:200@acme.test')).body).toBe('acme');
    expect((await eve.ask('MESSAGE', 'tel:+15555550100')).code).toBe(404);
  });

  test.each([
    [{ 200: {} }, /numbers\.200.*must have slp, user or both/],
    [{ '+1 2': { user: 'a' }, '+12': { user: 'b' } }, /is the same number as \+1 2/],
    [{ '2XX': { user: 'a' } }, /only a prefix can be given/],
    [{ 'a b': { user: 'a' } }, /must be a number or a name/],
  ])('%j is refused with its cause', async (numbers, cause) => {
    await expect(startDesks({ config: { numbers } })).rejects.toThrow(cause);
  });
});

describe('bridge({ slp })', () => {
  test('passes the call through another SLP, which sees the caller, and the call outlives both', async () => {
    const { host, alice, bob } = await start({
      plugins: {
        hours: callPlugin(`(call) => call.bridge({ slp: 'group', to: 'sales@localhost' })`),
        group: callPlugin(
          `(call, { invite }) => (console.log(invite.userid, invite.requestUri), call.bridge({ to: 'bob@localhost' }))`,
        ),
      },
    });
    const { a } = await keys.connect(alice, bob, 'sip:100@localhost;type=hours');
    await host.logged('alice@localhost sales@localhost');
    await killRunner(host);
    await keys.hangsUp(alice, a, bob);
    await host.untilTablesEmpty();
  });

  test('ends a loop with 483, and fails with 404 for an SLP that is not there', async () => {
    const plugins = Object.fromEntries(
      [
        ['loop', 'loop'],
        ['lost', 'absent'],
      ].map(([name, slp]) => [name, callPlugin(`(call) => call.bridge({ slp: '${slp}' })`)]),
    );
    const { host, alice } = await start({ plugins });
    expect(await alice.ask('INVITE', 'sip:1@localhost;type=loop')).toMatchObject({ code: 483 });
    expect(await alice.ask('INVITE', 'sip:1@localhost;type=lost')).toMatchObject({ code: 404 });
    await host.advance(40_000);
    await host.untilTablesEmpty();
  });
});

describe('a phone’s 302', () => {
  async function forwards(phone, to, more) {
    phone.answer(await phone.next({ method: 'INVITE' }), 302, { Contact: `<${to}>`, ...more });
    await phone.next({ method: 'ACK' });
  }

  test('is followed for a trunk, with Diversion', async () => {
    const { host, carrier, alice, bob, carol, nothingLeft } = await start();
    carrier.start('INVITE', 'sip:bob@localhost', { body: mediaOf('dave') });
    await forwards(bob, 'sip:carol@localhost', { Diversion: '<sip:bob@localhost>;reason=user-busy' });
    await forwards(carol, 'sip:alice@localhost');
    const invite = await alice.next({ From: /\+4420/, body: leadsTo('dave') });
    expect(invite.Diversion.split(/, |\n/)).toEqual([
      '<sip:carol@localhost>;reason=unconditional;counter=1',
      '<sip:bob@localhost>;reason=user-busy;counter=1',
    ]);
    alice.answer(invite, 200, { body: mediaOf('alice') });
    await host.settle();
    const responses = carrier.inbox.splice(0);
    expect(responses.map(({ code }) => code)).toEqual([181, 181, 200]);
    carrier.follow(responses[2], 'ACK');
    await alice.next({ method: 'ACK' });
    await keys.hangsUp(alice, invite, carrier);
    expect(await host.metric('calls_forwarded_total')).toBe(2);
    await nothingLeft();
  });

  test('to an outside number goes out as a call of the phone that forwards', async () => {
    const logic = `(call, { invite }) => (console.log('from', invite.userid), call.bridge())`;
    const { host, carrier, bob } = await start({ plugins: { p: callPlugin(logic) }, config: { defaultSlp: 'p' } });
    carrier.start('INVITE', 'sip:bob@localhost');
    await forwards(bob, 'sip:+4477@localhost');
    await host.logged('from bob@localhost');
    await host.settle();
    expect(carrier.inbox.find(({ method }) => method)).toMatchObject({ uri: expect.stringContaining('sip:+4477@') });
  });

  test('to an outside number has the trunk’s callerId in Diversion', async () => {
    const { carrier, bob } = await start({ trunk: { callerId: '+15550100' } });
    carrier.start('INVITE', 'sip:bob@localhost', { Diversion: '<sip:+4430@carrier.test>;reason=no-answer' });
    await forwards(bob, 'sip:+4477@localhost');
    const both = [await carrier.next(), await carrier.next()];
    expect(both.find(({ method }) => method)).toMatchObject({
      From: expect.stringContaining('+4420@'),
      Diversion: '<sip:+15550100@localhost>;reason=unconditional;counter=1, <sip:+4430@carrier.test>;reason=no-answer',
    });
  });

  test('to its own address at another SLP is no loop', async () => {
    const { host, carrier, bob } = await start({
      plugins: { mailbox: callPlugin(`(_, { invite }) => console.log('mailbox of', invite.requestUri)`) },
    });
    carrier.start('INVITE', 'sip:bob@localhost');
    await forwards(bob, 'sip:bob@localhost;type=mailbox');
    await host.logged('mailbox of bob@localhost');
  });

  test('ends with 482 in a loop', async () => {
    const { host, carrier, bob, carol, got } = await start();
    carrier.start('INVITE', 'sip:bob@localhost');
    await forwards(bob, 'sip:carol@localhost');
    await forwards(carol, 'sip:bob@localhost');
    await host.settle();
    expect([await got(carrier), await got(bob)]).toEqual([[181, 482], []]);
  });

  test('goes to a caller who is a phone, unless the plugin asks the host to follow it', async () => {
    const { alice, bob, carol } = await start({
      plugins: { follows: callPlugin('(call) => call.bridge({ followRedirects: true })') },
    });
    alice.start('INVITE', 'sip:bob@localhost');
    await forwards(bob, 'sip:carol@localhost');
    await alice.next({ code: 302, Contact: /carol@localhost/ });
    alice.start('INVITE', 'sip:bob@localhost;type=follows');
    await forwards(bob, 'sip:carol@localhost');
    await carol.next({ method: 'INVITE', Diversion: /bob@localhost/ });
  });
});
