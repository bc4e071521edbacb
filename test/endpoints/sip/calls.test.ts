import { generate } from 'selfsigned';
import { describe, expect, test } from 'vitest';
import { polite } from '../../shipped/shipped.ts';
import { ANY, sdp, startSip, tagIn } from '../../support/phone.ts';
import { answering } from '../../support/root.ts';

test('a call rings, is answered, held and ended, over each transport', async () => {
  const { cert, private: key } = await generate([{ name: 'commonName', value: 'localhost' }]);
  const { registered, phone, nothingLeft, got } = await startSip({
    sip: { tls: ANY, ws: ANY, wss: ANY, certificate: { cert: 'cert.pem', key: 'key.pem' } },
    files: { 'cert.pem': cert, 'key.pem': key },
  });
  const transports = ['udp', 'tcp', 'tls', 'ws', 'wss'];
  for (const [at, transport] of transports.entries()) {
    const alice = await phone('alice@localhost', { transport: transports.at(at - 1), ca: cert });
    const bob = await registered(`${transport}@localhost`, { transport, ca: cert });
    alice.wantsTrying = true;
    const invite = alice.start('INVITE', `sip:${transport}@127.0.0.1`, { body: sdp('a'), 'Max-Forwards': 9 });
    await alice.next({ code: 100, To: invite.To });
    alice.wantsTrying = false;
    const Via = new RegExp(`^SIP/2.0/${transport.toUpperCase()} 127.0.0.1:\\d+;branch=z9hG4bK\\w+;rport$`);
    const b = await bob.next({
      uri: bob.contact,
      Via,
      'Max-Forwards': '8',
      'Content-Type': 'application/sdp',
      body: sdp('a'),
    });
    expect(b['Call-ID']).not.toBe(invite['Call-ID']);
    bob.answer(b, 180);
    const ringing = await alice.next({ code: 180, Via: /;rport=\d+;received=127.0.0.1$/ });
    bob.answer(b, 200, { body: sdp('b') });
    const a = await alice.next({ code: 200, To: ringing.To, CSeq: invite.CSeq, body: sdp('b') });
    alice.follow(a, 'ACK');
    await bob.next({ method: 'ACK', CSeq: '1 ACK', To: new RegExp(bob.tag) });

    bob.follow(b, 'INVITE', { body: sdp('b', 2) });
    const hold = await alice.next({ method: 'INVITE', uri: alice.contact, From: a.To, To: a.From, body: sdp('b', 2) });
    alice.answer(hold, 200, { body: sdp('a', 2) });
    bob.follow(await bob.next({ code: 200, body: sdp('a', 2) }), 'ACK');
    await alice.next({ method: 'ACK' });
    alice.follow(a, 'BYE', { Reason: 'Q.850;cause=16' });
    await alice.next({ code: 200 });
    bob.answer(await bob.next({ method: 'BYE', CSeq: '2 BYE', Reason: 'Q.850;cause=16' }), 200);
    expect([await got(alice), await got(bob)]).toEqual([[], []]);
  }
  await nothingLeft();
});

test('a phone calls a JSIP user, who sees only JSIP', async () => {
  const { host, phone, portOf, nothingLeft } = await startSip();
  const [alice, bob] = [await phone('alice@127.0.0.1'), polite(await host.connect('bob@localhost'))];
  const From = `"\\"Al\xc3\xa0\\", A" <sip:alice@127.0.0.1:${alice.port}>;tag=1`;
  alice.start('INVITE', `sip:bob@127.0.0.1:${portOf('udp')};transport=udp`, {
    From,
    body: sdp('a'),
    'X-Own': 'a\nb',
    Body: 'c',
  });
  const invite = await bob.next();
  expect(invite).toEqual({
    Type: 'INVITE',
    'Request-URI': 'bob@localhost',
    From: 'alice@localhost',
    'From-Name': '"Alà", A',
    To: 'bob@localhost',
    DialogueID: invite.DialogueID,
    CSeq: 101,
    Expire: 600,
    'Max-Forwards': 69,
    'P-Asserted-Identity': 'alice@localhost',
    'Content-Type': 'sdp',
    'X-Own': ['a', 'b'],
    'SIP:Body': 'c',
    Body: sdp('a'),
  });
  bob.answer(invite, 200, { Body: sdp('b') });
  alice.follow(await alice.next({ code: 200, 'Content-Type': 'application/sdp' }), 'ACK');
  await bob.next({ Type: 'ACK' });
  bob.follow(invite, 'BYE', 1);
  alice.answer(await alice.next({ method: 'BYE', To: From }), 200);
  await nothingLeft();
});

test('a JSIP user calls a phone, and need not send an ACK', async () => {
  const { host, registered, nothingLeft } = await startSip();
  const [alice, bob] = [polite(await host.connect('alice@x')), await registered('bob@127.0.0.1')];
  const headers = { 'Request-URI': 'bob@localhost', From: 'Alice A <alice@x>', Body: sdp('a'), 'Content-Type': 'sdp' };
  const invite = alice.start('INVITE', undefined, headers);
  const b = await bob.next({
    From: /^"Alice A" <sip:alice@x>;tag=/,
    To: '<sip:bob@127.0.0.1>',
    'Session-Expires': '600',
  });
  const ok = bob.answer(b, 200, { body: sdp('b') });
  await alice.next({ Code: 200, Desc: 'As it is', CSeq: 1, 'Content-Type': 'sdp', Body: sdp('b'), Fork: undefined });
  bob.send(ok);
  await bob.next({ method: 'ACK' });
  alice.follow(invite, 'INFO', 7, { Body: { key: 5 } });
  bob.answer(await bob.next({ CSeq: '2 INFO', 'Content-Type': 'application/json', body: '{"key":5}' }), 200);
  await alice.next({ Code: 200, CSeq: 7 });
  bob.follow(b, 'BYE');
  await Promise.all([bob.next({ code: 200 }), alice.next({ Type: 'BYE' })]);
  await nothingLeft();
});

test('unknown headers and a multipart body pass whole, byte for byte', async () => {
  const { phone, registered } = await startSip();
  const [alice, bob] = [await phone('alice@localhost'), await registered('bob@localhost')];
  const own = { 'X-Twice': 'a, b\nc', Type: 'x', 'User-to-User': '56a390;encoding=hex', Subject: 'caf\xc3\xa9' };
  for (const part of ['text \xc3\xa9', '\x01\x00\xff\r\n\r\n']) {
    const content = { 'Content-Type': 'multipart/mixed;boundary=b', body: `--b\r\n\r\n${part}\r\n--b--\r\n` };
    alice.start('MESSAGE', 'sip:bob@localhost', { ...own, ...content });
    bob.answer(await bob.next({ ...own, ...content, Contact: undefined }), 202, { 'X-Back': '1' });
    await alice.next({ code: 202, 'X-Back': '1' });
  }
});

test('no text of a JSIP client adds a header or a message', async () => {
  const { host, registered, got } = await startSip();
  const [alice, bob] = [await host.connect('alice@x'), await registered('bob@localhost', { transport: 'tcp' })];
  const evil = 'x\r\nEvil: 1\r\n\r\nEVIL sip:x SIP/2.0\rEvil: 2\nEvil: 3\u010d\u010aEvil: 4';
  const names = ['From', 'To', 'From-Name', 'Subject', 'Reason', 'P-Asserted-Identity', 'SIP:Call-ID', 'Body'];
  const hostile = {
    ...Object.fromEntries(names.map((name) => [name, evil])),
    ...Object.fromEntries(['v', 'VIA', 'l', 'content-length', 'Route', 'm', 'i', 'cseq'].map((name) => [name, '66'])),
    [evil]: 1,
    'Evil: 5': 1,
    'Content-Type': `a/b${evil}`,
    'X-List': [evil, { evil }],
  };
  alice.start('MESSAGE', undefined, { 'Request-URI': 'bob@localhost;a=b"c>', ...hostile });
  const message = await bob.next({ uri: `${bob.contact};a=b%22c%3E`, body: Buffer.from(evil).toString('latin1') });
  const head = message.text.slice(0, -message.body.length - 4);
  expect(
    head
      .split(/\r\n|\r|\n/)
      .slice(1)
      .map((line) => line.split(':')[0]),
  ).toEqual([
    ...['Via', 'Max-Forwards', 'From', 'To', 'Call-ID', 'CSeq', 'Subject', 'Reason', 'P-Asserted-Identity'],
    ...['X-List', 'X-List', 'Content-Type', 'Content-Length'],
  ]);
  bob.start('MESSAGE', 'sip:alice@x');
  alice.answer(await alice.next({ Type: 'MESSAGE' }), 486, { Desc: evil, Contact: evil });
  expect(Object.keys(await bob.next({ code: 486 }))).not.toContain('Evil');
  expect(await got(bob)).toEqual([]);
});

test('no value of a JSIP client, in any header that SIP reads, does harm', async () => {
  const { host, registered, nothingLeft } = await startSip();
  const [alice, bob] = [await host.connect('alice@x'), await registered('bob@localhost')];
  const names =
    'Privacy RSeq RAck Supported Fork Desc Reason Expires Contact Max-Forwards Content-Type From-Name SIP:Call-ID P-Asserted-Identity Body';
  for (const value of [{ toString: 1, valueOf: 1, base64: 1 }, [[null]], -1.5, true, '']) {
    const odd = { ...Object.fromEntries(names.split(' ').map((name) => [name, value])), Require: '100rel' };
    alice.start('INVITE', undefined, { 'Request-URI': 'bob@localhost', ...odd });
    bob.answer(await bob.next({ method: 'INVITE' }), 486);
    await Promise.all([bob.next({ method: 'ACK' }), alice.next({ Code: 486 })]);
    bob.start('INVITE', 'sip:alice@x', { Supported: '100rel' });
    const invite = await alice.next({ Type: 'INVITE' });
    for (const code of [183, 302]) alice.answer(invite, code, odd);
    await Promise.all([bob.next({ code: 183 }), bob.next({ code: 302 }), alice.next({ Type: 'ACK' })]);
  }
  await nothingLeft();
});

test('a phone picks an SLP by Route or in the dial string, and the rest of Route is Router', async () => {
  const plugins = { show: answering('JSON.stringify([msg.requestUri, msg.router, msg.userid])') };
  const { phone } = await startSip({ plugins, sip: { aliases: ['PBX.test'] } });
  const alice = await phone('alice@pbx.test');
  const seen = async (uri, Route) => JSON.parse((await alice.ask('MESSAGE', uri, { Route })).body);
  expect(await seen('sip:%2B1@pbx.test;type=show')).toEqual([
    '+1@localhost',
    ['localhost;type=show'],
    'alice@localhost',
  ]);
  expect(await seen('tel:+1', '<sip:127.0.0.1;lr;type=show>, <sip:next.test:5070;lr>')).toEqual([
    'tel:+1',
    ['localhost;lr;type=show', 'next.test:5070;lr'],
    'alice@localhost',
  ]);
  expect((await seen('sip:a@show.test', '<sip:pbx.test;lr>'))[1]).toEqual([]);
  expect(await alice.ask('MESSAGE', 'sip:a@b;type=none')).toMatchObject({
    code: 404,
    Reason: 'SIP;cause=404;text="No SLP of that name"',
  });
});

test('a phone is in a chat room with a JSIP user', async () => {
  const { host, registered } = await startSip({ shipped: ['chatroom'] });
  const [alice, bob] = [await registered('alice@localhost'), await host.connect('bob@x')];
  const joined = await alice.ask('SUBSCRIBE', 'sip:room@localhost;type=chatroom', { Expires: 60 });
  expect(joined).toMatchObject({ code: 200, Expires: '60' });
  const inRoom = { 'Request-URI': 'room@localhost', 'P-Asserted-Identity': 'bob@x' };
  bob.start('SUBSCRIBE', 'chatroom', { ...inRoom, Expire: 60 });
  await bob.next({ Code: 200 });
  await bob.ask('chatroom', 'hello', inRoom);
  alice.answer(await alice.next({ method: 'MESSAGE', body: 'hello', 'Content-Type': /^text\/plain/ }), 200);
  alice.follow(joined, 'SUBSCRIBE', { Expires: 0 });
  await alice.next({ code: 200, To: joined.To });
  await bob.ask('chatroom', 'anyone?', inRoom);
  await host.settle();
  expect(alice.inbox).toEqual([]);
});

describe('requests within a dialogue', () => {
  test('follow the route set, in each direction, and a new target', async () => {
    const { phone, registered, call } = await startSip();
    const [alice, bob] = [await phone('alice@localhost'), await registered('bob@localhost')];
    const [moved, proxy] = [await phone('alice@localhost'), await phone('proxy@localhost')];
    const routes = (near) => `<sip:${near.place};lr>\n<sip:far.test;lr>`;
    alice.start('INVITE', 'sip:bob@localhost', { body: sdp('a') });
    const b = await bob.next({ method: 'INVITE' });
    bob.answer(b, 200, { body: sdp('b'), 'Record-Route': `<sip:far.test;lr>, <sip:${proxy.place};lr>` });
    const a = await alice.next({ code: 200 });
    alice.follow(a, 'ACK');
    await proxy.next({ method: 'ACK', uri: bob.contact, Route: routes(proxy) });
    alice.follow(a, 'UPDATE', { Contact: `<${moved.contact}>` });
    await alice.next({ code: 200 });
    bob.follow(b, 'BYE');
    await Promise.all([bob.next({ code: 200 }), moved.next({ method: 'BYE', uri: moved.contact })]);

    const second = await call(alice, bob, { 'Record-Route': `<sip:${proxy.place}>\n<sip:far.test;lr>` });
    expect(second.a['Record-Route']).toBe(`<sip:${proxy.place}>\n<sip:far.test;lr>`);
    bob.follow(second.b, 'BYE');
    await proxy.next({ method: 'BYE', uri: `sip:${proxy.place}`, Route: `<sip:far.test;lr>\n<${alice.contact}>` });
  });

  test('never go to an address that is not the peer’s own', async () => {
    const { phone, registered, call } = await startSip();
    const [alice, bob] = [await phone('alice@localhost'), await registered('bob@localhost')];
    const Contact = `<sip:alice@127.0.0.2:${alice.port}>`;
    bob.follow((await call(alice, bob, { Contact })).b, 'BYE');
    await alice.next({ method: 'BYE', uri: Contact.slice(1, -1) });
  });

  test('are refused if they are out of order, or of no known dialogue', async () => {
    const { phone, registered, call, got } = await startSip();
    const [alice, bob] = [await phone('alice@localhost'), await registered('bob@localhost')];
    const { a } = await call(alice, bob);
    alice.follow(a, 'INFO', { cseq: 1 });
    alice.follow({ ...a, From: '<sip:alice@localhost>;tag=other' }, 'BYE');
    alice.follow({ ...a, 'Call-ID': 'other' }, 'BYE');
    alice.follow({ ...a, To: a.To.replace(tagIn(a.To), 'other') }, 'BYE');
    alice.follow(a, 'PUBLISH');
    expect([await got(alice), await got(bob)]).toEqual([[500, 481, 481, 481, 405], []]);
  });

  test('reach a browser that has connected again; one that has not loses its call', async () => {
    const { host, phone, registered, call, got } = await startSip({ sip: { ws: ANY } });
    const [alice, bob] = [await phone('alice@localhost'), await registered('bob@localhost', { transport: 'ws' })];
    const { a } = await call(alice, bob);
    bob.ws.terminate();
    await host.untilMetric('sip_contacts', {}, 0);
    const back = Object.assign(await phone('bob@localhost', { transport: 'ws' }), { tag: bob.tag });
    await back.register();
    await back.next({ method: 'ACK' });
    await host.advance(40_000);
    alice.follow(a, 'INFO');
    back.answer(await back.next({ method: 'INFO' }), 200);
    expect(await got(alice)).toEqual([200]);
    back.ws.terminate();
    await host.untilMetric('sip_contacts', {}, 0);
    await host.advance(30_000);
    expect(await got(alice)).toEqual(['BYE']);
  });
});

test('a call outlasts a reload of its plugin, and is ended when the host stops', async () => {
  const { host, phone, registered, call } = await startSip();
  const [alice, bob] = [await phone('alice@localhost'), await registered('bob@localhost')];
  const { a } = await call(alice, bob);
  await host.deploy('b2bua', answering('1'));
  alice.follow(a, 'INFO');
  bob.answer(await bob.next({ method: 'INFO' }), 200);
  await alice.next({ code: 200 });
  await host.restart();
  await Promise.all([alice.next({ method: 'BYE' }), bob.next({ method: 'BYE' })]);
});

test('IPv6', async () => {
  const { phone, registered, call, portOf } = await startSip({ sip: { udp: '[::1]:0' } });
  const [alice, bob] = [
    await phone('alice@[::1]', { address: '::1' }),
    await registered('bob@[::1]', { address: '::1' }),
  ];
  expect((await call(alice, bob)).b).toMatchObject({
    Contact: `<sip:[::1]:${portOf('udp')}>`,
    From: /^<sip:alice@\[::1\]>/,
  });
});
