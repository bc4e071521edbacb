import { describe, expect, test } from 'vitest';
import { parseConfig } from '../../../src/config/load.ts';
import { sdp, startSip } from '../../support/phone.ts';
import { answering } from '../../support/root.ts';

describe('limits', () => {
  test('a tenant whose transactions fill sipBuffers gets 503, and can still hang up; another is not affected', async () => {
    const tenants = { acme: { domains: ['acme.test'], limits: { sipBuffers: '64KiB' } } };
    const { host, phone, registered, call } = await startSip({
      shipped: ['echo', '@acme/echo', '@acme/b2bua'],
      config: { tenants },
    });
    const [alice, bob] = [await phone('alice@acme.test'), await registered('bob@acme.test')];
    const echo = async (party) => (await party.ask('MESSAGE', 'sip:echo', { body: 'x'.repeat(30_000) })).code;
    const { a } = await call(alice, bob);
    expect([await echo(alice), await echo(alice), await echo(alice), await echo(await phone('carol@x'))]).toEqual([
      200, 200, 503, 200,
    ]);
    alice.follow(a, 'BYE');
    await Promise.all([alice.next({ code: 200 }), bob.next({ method: 'BYE' })]);
    await host.advance(32_000);
    expect(await echo(alice)).toBe(200);
  });

  test('a user is held to clients.messageRate and clients.dialogues', async () => {
    const { host, phone, registered, got } = await startSip({ config: { clients: { messageRate: 2, dialogues: 3 } } });
    const [alice] = [await phone('alice@localhost'), await registered('bob@localhost')];
    const dial = (count) =>
      Array.from({ length: count }, () => alice.start('INVITE', 'sip:bob@localhost', { body: sdp('a') }));
    dial(3);
    await alice.next({ code: 503, Reason: /messageRate/ });
    await host.advance(1000);
    dial(2);
    await alice.next({ code: 503, Reason: /dialogues/ });
    expect(await got(alice)).toEqual([]);
  });

  test('a connection that nobody uses is closed, and that of a registered user is not', async () => {
    const { host, phone, registered } = await startSip();
    const [idle, bob] = [await phone('a@x', { transport: 'tcp' }), await registered('bob@x', { transport: 'tcp' })];
    await host.advance(600_000);
    expect([idle.isClosed, bob.isClosed]).toEqual([true, undefined]);
  });

  test('a message that SIP cannot carry gets 513, and such a response becomes 500', async () => {
    const { host, registered } = await startSip({ plugins: { large: answering(`'x'.repeat(70_000)`) } });
    const [alice, bob] = [await host.connect('alice@x'), await registered('bob@localhost')];
    expect((await alice.ask(undefined, 'x'.repeat(70_000), { 'Request-URI': 'bob@localhost' })).Code).toBe(513);
    for (const method of ['MESSAGE', 'INVITE']) expect((await bob.ask(method, 'sip:large')).code).toBe(500);
    await host.untilTablesEmpty();
  });

  test('a loop through a trunk ends at Max-Forwards', async () => {
    const { phone } = await startSip();
    expect((await (await phone('a@x')).ask('INVITE', 'sip:b@x', { 'Max-Forwards': 0 })).code).toBe(483);
  });
});

describe('the configuration', () => {
  const UDP = 'udp: 127.0.0.1:5060';
  test.each([
    ['sip: { udp: 192.0.2.1:5060 }', /sip.udp is 192.0.2.1:5060, which others can reach, with no authentication/],
    ['auth: none\nsip: { udp: 0.0.0.0:5060 }', /sip.advertise must say/],
    ['sip: { tls: 127.0.0.1:5061 }', /sip.tls needs sip.certificate/],
    ['sip: { aliases: [a] }', /must have an address to listen on/],
    [`sip: { ${UDP}, dialPlan: [{ prefix: +49, trunk: a }] }`, /prefix must be digits in quotes/],
    [`sip: { ${UDP}, dialPlan: [{ prefix: '1', trunk: a }] }`, /names a, which is not one of these trunks/],
    [`sip: { ${UDP}, trunks: { a: {} } }`, /must have an address, from or a password/],
    [`sip: { ${UDP}, trunks: { a: { from: [a.test] } } }`, /from.0 must be an IP address/],
    [`sip: { ${UDP}, trunks: { a: { address: a.test:1, transport: tcp } } }`, /must listen on sip.tcp/],
    [`sip: { ${UDP}, trunks: { a: { address: 10.0.0.1:1 }, b: { from: [10.0.0.1:1] } } }`, /so is sip.trunks.a/],
    [
      `sip: { ${UDP} }\ntenants: { a: { domains: [a.test], sip: { users: { boss@localhost: x } } } }`,
      /not a domain of the tenant a/,
    ],
    [`sip: { ${UDP}, users: { a: x, a@localhost: y } }`, /the same user name as sip.users.a/],
    [`sip: { ${UDP}, users: { a: } }`, /sip.users.a has no password/],
    [`sip: { ${UDP}, users: { a: 0123 } }`, /sip.users.a must be text/],
  ])('refuses %s', (text, problem) => {
    expect(() => parseConfig(text)).toThrow(problem);
  });

  test('keeps a user that looks like a number as it is written', () => {
    const { users } = parseConfig('sip: { udp: 192.0.2.1:5060, users: { +4930: a, 007: b } }').sip;
    expect(Object.keys(users)).toEqual(['+4930', '007']);
  });
});
