import { setImmediate as nextRound } from 'node:timers/promises';
import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { readAddress, readSipUri, writeAddress, writeSipUri } from '../../../sandbox/contract/protocol/sip-syntax.ts';
import { Framer } from '../../../src/endpoints/sip/syntax/framer.ts';
import { Malformed, parseMessage } from '../../../src/endpoints/sip/syntax/parse.ts';
import { header, writeRequest } from '../../../src/endpoints/sip/syntax/write.ts';
import { ANY, sdp, startSip } from '../../support/phone.ts';

const seeded = (numRuns) => ({ seed: Number(process.env.SEED ?? 3261), numRuns: Number(process.env.RUNS ?? numRuns) });

const lines = (...all) => all.join('\r\n');
const TORTUOUS = lines(
  '',
  'MESSAGE sip:echo;odd=%41 SIP/2.0',
  'v:  SIP / 2.0 /UDP',
  '\t[2001:db8::9] : 5070 ; Branch = z9hG4bK1;rport , SIP/2.0/TCP b.test',
  'VIA: SIP/2.0/TLS c.test',
  'f : "A \\"B\\", <C>;" <sip:a;x=1@[2001:db8::9]:5070> ;',
  '  TAG= 7',
  'tO:Bob B<tel:+1>',
  'i:a@b',
  'cseq: 0007',
  ' MESSAGE',
  'k: timer,,100rel',
  'X-Folded: one',
  '  two',
  'X-Empty:',
  'c: text/plain',
  'l: 2',
  '',
  'hi',
);

test('compact and folded headers, any letter case, lists, quoted names and IPv6', () => {
  const message = parseMessage(`${TORTUOUS} and what a datagram has beyond its length`);
  expect(message).toMatchObject({
    method: 'MESSAGE',
    via: { transport: 'udp', host: '[2001:db8::9]', port: 5070, params: { branch: 'z9hG4bK1', rport: true } },
    from: { name: 'A "B", <C>;', uri: 'sip:a;x=1@[2001:db8::9]:5070', params: { tag: '7' } },
    to: { name: 'Bob B', uri: 'tel:+1' },
    callId: 'a@b',
    cseq: 7,
    body: 'hi',
  });
  const { headers } = message;
  expect([headers.list('Via').length, headers.list('Supported')]).toEqual([3, ['timer', '100rel']]);
  expect([headers.get('X-Folded'), headers.get('X-Empty')]).toEqual(['one two', '']);
});

const token = fc.stringMatching(/^[a-z][a-z\d-]{0,8}$/);
const bytes = (maxLength) => fc.uint8Array({ maxLength }).map((array) => Buffer.from(array).toString('latin1'));
const text = fc.string({ unit: fc.constantFrom(...'a é"\\<>;,=:@%?') });
const uri = fc.record({
  scheme: fc.constantFrom('sip', 'sips'),
  user: fc.stringMatching(/^[\w+;?/,.-]{0,8}$/),
  host: fc.oneof(
    fc.domain(),
    fc.ipV4(),
    fc.ipV6().map((address) => `[${address}]`),
  ),
  port: fc.nat(65535),
  params: fc.dictionary(token, fc.oneof(fc.constant(true), token)),
});
const address = fc.record({
  name: text,
  uri: uri.map(writeSipUri),
  params: fc.dictionary(token, fc.oneof(fc.constant(true), text)),
});
const request = fc.record({
  method: fc.constantFrom('INVITE', 'BYE', 'MESSAGE'),
  uri: uri.map(writeSipUri),
  routes: fc.array(address.map(writeAddress), { maxLength: 3 }),
  from: address.map(writeAddress),
  to: address.map(writeAddress),
  callId: token,
  cseq: fc.nat(),
  own: fc.array(
    fc.tuple(
      token.map((name) => `X-${name}`),
      bytes(30),
    ),
  ),
  body: bytes(100),
});
const written = (each) =>
  writeRequest({ ...each, lines: each.own.map((line) => header(...line)).join('') }, 'SIP/2.0/UDP a');

describe('what is written is read back', () => {
  test('a URI and an address', async () => {
    await fc.assert(
      fc.property(uri, (each) => void expect(readSipUri(writeSipUri(each))).toEqual(each)),
      seeded(500),
    );
    await fc.assert(
      fc.property(address, (each) => void expect(readAddress(writeAddress(each))).toEqual(each)),
      seeded(500),
    );
  });

  test('a message, with no line more than was meant', async () => {
    const property = fc.property(request, (each) => {
      const { method, uri, callId, cseq, body, routes, own } = each;
      const message = parseMessage(written(each), true);
      expect(message).toMatchObject({
        method,
        uri,
        callId,
        cseq,
        body,
        from: readAddress(each.from),
        to: readAddress(each.to),
      });
      expect(message.headers.list('Route')).toEqual(routes);
      const clean = own.map(([name, value]) => [name, value.replace(/[\0\r\n]/g, ' ').replace(/^[ \t]+|[ \t]+$/g, '')]);
      expect(message.headers.lines.slice(6 + routes.length, -1)).toEqual(clean);
    });
    await fc.assert(property, seeded(300));
  });

  test('a stream, however it is cut', async () => {
    const frames = fc.array(fc.oneof(request.map(written), fc.constant('\r\n\r\n')), { maxLength: 5 });
    const property = fc.property(
      frames,
      fc.array(fc.oneof(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: 900 })), { minLength: 1 }),
      (sent, sizes) => {
        const [stream, seen] = [sent.join(''), []];
        const framer = new Framer({
          message: (each) => seen.push(each),
          ping: () => seen.push('\r\n\r\n'),
          lost: (why) => seen.push(why),
        });
        for (let at = 0, turn = 0; at < stream.length;)
          framer.push(stream.slice(at, (at += sizes[turn++ % sizes.length])));
        expect(seen).toEqual(sent);
      },
    );
    await fc.assert(property, seeded(200));
  });
});

const PIECES = [
  '\r\n',
  '\n',
  '\r',
  ' ',
  '"',
  '\\',
  '<',
  '>',
  ';',
  ',',
  ':',
  '@',
  '%',
  '[',
  '\0',
  '\xff',
  '-1',
  '0',
  '9'.repeat(30),
  '__proto__',
];
const edits = fc.array(fc.tuple(fc.nat(), fc.nat(12), fc.oneof(fc.constantFrom('', ...PIECES), bytes(4))), {
  minLength: 1,
  maxLength: 3,
});
const mutate = (original, list) =>
  list.reduce(
    (so, [at, length, piece]) =>
      so.slice(0, at % (so.length + 1)) + piece + so.slice((at % (so.length + 1)) + (length > 6 ? 0 : length)),
    original,
  );

test('mutated bytes give a message or a named fault', async () => {
  const kinds = new Set();
  const property = fc.property(fc.oneof(fc.constant(TORTUOUS), request.map(written)), edits, (original, list) => {
    const message = parseMessage(mutate(original, list));
    kinds.add(message instanceof Malformed ? message.fault : 'none');
    if (message instanceof Malformed) expect([400, 505]).toContain(message.code);
    else expect(message.headers.lines.flat().join()).not.toMatch(/[\r\n]/);
  });
  await fc.assert(property, seeded(3000));
  expect(kinds.size).toBeGreaterThan(10);
});

test('mutated messages in live calls leave the host serving, and nothing behind', async () => {
  const { host, phone, registered, call, nothingLeft } = await startSip({
    shipped: ['b2bua', 'echo'],
    config: { jsip: { sessionTimer: '90s' } },
  });
  const [alice, bob] = [await phone('alice@localhost'), await registered('bob@localhost')];
  const rich = {
    body: sdp('a'),
    Supported: '100rel, timer',
    'Session-Expires': '90;refresher=uac',
    Route: '<sip:127.0.0.1;lr;type=b2bua>',
  };
  const { a, b } = await call(alice, bob);
  const all = fc.sample(edits, seeded(1500));
  // What is no longer addressed back to its sender must not go to any other port of this machine.
  const mutating = (party, act) => {
    const { put } = party;
    party.put = (original) => {
      const kept = /^(Via|Contact):.*\r\n/gm;
      const [start, ...rest] = mutate(original.replace(kept, ''), all.pop() ?? []).split('\r\n');
      put([start, ...original.match(kept).map((line) => line.trim()), ...rest].join('\r\n'));
    };
    act();
    party.put = put;
  };
  for (let round = 0; all.length > 0; round++) {
    mutating(alice, () => {
      alice.start(['INVITE', 'MESSAGE', 'SUBSCRIBE', 'REGISTER'][round % 4], 'sip:bob@localhost', {
        ...rich,
        To: '<sip:carol@localhost>',
      });
      alice.follow(a, ['INVITE', 'UPDATE', 'ACK', 'PRACK'][round % 4], rich);
    });
    mutating(bob, () => {
      bob.follow(b, 'INFO');
      for (const each of bob.inbox.splice(0).filter(({ method }) => method && method !== 'ACK'))
        for (const code of [183, round % 3 ? 200 : 486])
          bob.answer(each, code, { Require: '100rel', RSeq: 1, body: sdp('b') });
    });
    await host.settle();
  }
  await host.advance(200_000);
  await nothingLeft();
  expect((await (await phone('carol@x')).ask('MESSAGE', 'sip:echo', { body: 'still here' })).body).toBe('still here');
});

/** Each is 1 MB, so that the test would not end if the time grew with the square of the size. */
describe('time is linear in the size of', () => {
  const many = (piece) => piece.repeat(1e6 / piece.length);
  const pieces = [
    ' ',
    '\r\n ',
    '\r\n x',
    '"',
    '"\\',
    '<',
    '>',
    ';',
    ';a=',
    ',',
    '/',
    ':',
    '@',
    '0',
    '%',
    '\n',
    '\r\nl: ',
  ];

  test.each(['MESSAGE', 'SIP / 2.0', 'Branch =', 'f :', 'tO:Bob', 'i:a', 'cseq: 0', 'l: '])(
    'what follows %j',
    async (place) => {
      for (const piece of pieces) {
        const message = parseMessage(TORTUOUS.replace(place, () => place + many(piece)));
        expect(message instanceof Malformed || message.method === 'MESSAGE').toBe(true);
        await nextRound();
      }
    },
  );
});

describe('on the wire', () => {
  const start = async (transport) => {
    const scene = await startSip({ shipped: ['echo'], sip: { ws: ANY } });
    return { ...scene, alice: await scene.phone('alice@x', { transport }) };
  };

  test('bad requests are told why, and the rest is dropped', async () => {
    const { host, alice, got } = await start('udp');
    for (const [change, wanted] of [
      [{ From: undefined }, { code: 400, Reason: /From is missing/ }],
      [{ To: '"unclosed <sip:a@b>' }, { code: 400, Reason: /To is missing or malformed/ }],
      [{ 'Call-ID': 'a\nb' }, { code: 400, Reason: /Call-ID is there more than once/ }],
      [{ CSeq: '1 INVITE' }, { code: 400, Reason: /another method/ }],
      [{ CSeq: '4294967296 MESSAGE' }, { code: 400 }],
      [{ uri: 'sip:a@' }, { code: 400, Reason: /Request-URI/ }],
      [{ uri: 'sip:a b' }, { code: 400 }],
      [{ 'X-A': 'a\rb' }, { code: 400 }],
      [{ 'X-A': '1\n'.repeat(300) }, { code: 400, Reason: /more than 256 headers/ }],
      [{ 'Record-Route': '<sip:a>,'.repeat(33) }, { code: 400, Reason: /32 entries/ }],
      [{ Path: 'a'.repeat(9000) }, { code: 513 }],
      [{ uri: 'http://a' }, { code: 416 }],
      [{ Require: 'timer, magic' }, { code: 420, Unsupported: 'magic' }],
      [
        { method: 'FLY', CSeq: '1 FLY' },
        { code: 501, Allow: /INVITE/ },
      ],
      [{ method: 'INFO', CSeq: '1 INFO' }, { code: 481 }],
    ]) {
      alice.send({ ...alice.build('MESSAGE', 'sip:echo'), ...change });
      await alice.next(wanted);
    }
    for (const junk of ['\r\n\r\n', '\0\x01\0\0', 'nonsense', 'SIP/2.0 200 OK\r\n\r\n']) alice.send(junk);
    alice.send({ ...alice.build('ACK', 'sip:echo'), From: undefined });
    alice.answer(alice.build('BYE', 'sip:a@b'), 200);
    expect(await got(alice)).toEqual([]);
    expect([await host.metric('messages_dropped_total'), await host.metric('sip_transactions')]).toEqual([4, 0]);
  });

  test('without rport, the response goes to the port in Via', async () => {
    const { alice, phone } = await start('udp');
    const listener = await phone('alice@x');
    const { Via } = alice.start('MESSAGE', 'sip:echo', { Via: listener.via().replace(';rport', '') });
    await listener.next({ code: 200, Via });
  });

  test.each(['tcp', 'ws'])('over %s a tortuous request is served, and a ping gets its pong', async (transport) => {
    const { alice } = await start(transport);
    alice.send('\r\n\r\n');
    await alice.next({ text: '\r\n' });
    for (const piece of transport === 'tcp' ? TORTUOUS : [TORTUOUS]) alice.send(piece);
    await alice.next({
      code: 200,
      body: 'hi',
      Via: /;rport=\d+;received=127.0.0.1, SIP\/2.0\/TCP b.test\nSIP\/2.0\/TLS c.test$/,
    });
  });

  test.each([
    ['no length', '', 400],
    ['too much', 'l: 70000\r\n', 513],
  ])('a stream with a message of %s is told so, and closed', async (_, length, code) => {
    const { alice } = await start('tcp');
    alice.send(TORTUOUS.replace('l: 2\r\n', length));
    await alice.next({ code });
    await expect.poll(() => alice.isClosed).toBe(true);
  });
});
