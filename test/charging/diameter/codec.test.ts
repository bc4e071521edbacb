import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { decode, DiameterError, encode, MessageReader } from '../../../src/charging/diameter/codec.ts';
import { AVPS } from '../../../src/charging/diameter/dictionary.ts';

const SEEDED = { seed: 6733, numRuns: 500 };
const word = fc.nat(2 ** 32 - 1).map((number) => number >>> 0);
const VALUES = {
  number: word,
  integer: fc.integer(),
  opaque: fc.uint8Array().map((bytes) => Buffer.from(bytes).toString('hex')),
  text: fc.string({ unit: 'grapheme' }),
  address: fc.oneof(fc.ipV4(), fc.constant('2001:db8::1')),
  // To beyond 2036, when the count wraps.
  time: fc.nat(2 ** 31 - 1).map((seconds) => (seconds + 1e9) * 1000),
};

function avps(depth) {
  const group = depth > 0 ? avps(depth - 1) : fc.constant({});
  const entries = Object.entries(AVPS).map(([name, [, type]]) => {
    const one = VALUES[type] ?? group;
    return fc.tuple(fc.constant(name), fc.oneof(one, fc.array(one, { minLength: 2, maxLength: 2 })));
  });
  return fc.array(fc.oneof(...entries), { maxLength: 6 }).map(Object.fromEntries);
}

const message = fc.record({
  flags: fc.nat(255),
  command: fc.nat(2 ** 24 - 1),
  application: word,
  hopByHop: word,
  endToEnd: word,
  avps: avps(2),
});

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
function framed(body) {
  const bytes = Buffer.concat([hex('01000000 80000110 00000004 00000001 00000002'), body]);
  bytes.writeUIntBE(bytes.length, 1, 3);
  return bytes;
}

test('a message is laid out as RFC 6733 says', () => {
  const head = { flags: 0x80, command: 272, application: 4, hopByHop: 1, endToEnd: 2 };
  expect(encode({ ...head, avps: { 'Session-Id': 'a', 'Role-Of-Node': 1, 'Event-Timestamp': 0 } })).toEqual(
    framed(hex('00000107 40000009 61000000  0000033d c0000010 000028af 00000001  00000037 4000000c 83aa7e80')),
  );
});

test('messages come back as they were, however the stream is cut', async () => {
  const cuts = fc.property(fc.array(message, { maxLength: 3 }), fc.integer({ min: 1, max: 99 }), (messages, size) => {
    const [bytes, reader, read] = [Buffer.concat(messages.map(encode)), new MessageReader(), []];
    for (let at = 0; at < bytes.length; at += size) read.push(...reader.read(bytes.subarray(at, at + size)));
    expect(read).toEqual(messages);
  });
  await fc.assert(cuts, SEEDED);
});

test('mutated bytes give a message or a DiameterError', async () => {
  const changes = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 6 });
  const outcomes = new Set();
  const mutated = fc.property(message, changes, fc.option(fc.nat(99)), (original, edits, length) => {
    const bytes = encode(original);
    for (const [at, byte] of edits) bytes[at % bytes.length] = byte;
    try {
      outcomes.add(decode(bytes.subarray(0, length ?? undefined)).constructor);
    } catch (error) {
      outcomes.add(error.constructor);
    }
  });
  await fc.assert(mutated, { ...SEEDED, numRuns: 3000 });
  expect(outcomes).toEqual(new Set([Object, DiameterError]));
});

const nested = (depth) => (depth === 0 ? {} : { 'Subscription-Id': nested(depth - 1) });

test.each([
  ['an AVP of no length', framed(hex('00000107 40000000')), 'cannot be 0 bytes long'],
  ['an AVP longer than the message', framed(hex('00000107 40000010')), 'cannot be 16 bytes long'],
  ['a short number', framed(hex('0000010c 40000009 01000000')), 'Result-Code must be 4 bytes long'],
  ['a huge length', hex('01fffffc'), 'cannot be 16777212 bytes long'],
  ['text', Buffer.from('HTTP/1.1 400'), 'the version is 72'],
  ['deep groups', encode({ flags: 0, command: 0, application: 0, hopByHop: 0, endToEnd: 0, avps: nested(17) }), 'deep'],
])('%s is named', (_, bytes, text) => {
  expect(() => decode(bytes)).toThrow(text);
});

test('an unknown AVP is skipped', () => {
  expect(decode(framed(hex('0000ffff 40000009 01000000 0000010c 4000000c 000007d1'))).avps).toEqual({
    'Result-Code': 2001,
  });
});
