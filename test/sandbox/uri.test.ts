import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { readUri } from '../../sandbox/contract/protocol/uri.ts';

test.each([
  [
    'x',
    { userWithHost: 'x', userWithPrefix: '', hostWithPort: 'x', prefix: '', user: '', host: 'x', port: 0, paras: {} },
  ],
  [
    'room:888@x;type=chat',
    { userWithHost: 'room:888@x', userWithPrefix: 'room:888', prefix: 'room', user: '888', paras: { type: 'chat' } },
  ],
  [
    'bob@a.test:5060;lr;k=a=b',
    { userWithHost: 'bob@a.test', hostWithPort: 'a.test:5060', port: 5060, paras: { lr: true, k: 'a=b' } },
  ],
  ['a.test:80', { user: '', host: 'a.test', port: 80 }],
  ['bob@[::1]:8080', { host: '[::1]', port: 8080, userWithHost: 'bob@[::1]', hostWithPort: '[::1]:8080' }],
  ['[2001:db8::1]', { host: '[2001:db8::1]', port: 0 }],
  [
    'tel:+1-555-0100;phone-context=x',
    { prefix: 'tel', user: '+1-555-0100', host: '', paras: { 'phone-context': 'x' } },
  ],
  ['tel:112', { prefix: 'tel', user: '112', port: 0 }],
  ['zoë@x;', { user: 'zoë', paras: {} }],
])('%s', (text, parts) => {
  expect(readUri(text)).toMatchObject(parts);
});

test.each([
  '',
  '@x',
  'a@',
  'a@b@c',
  'a b',
  ':a@x',
  'x:',
  'x:0',
  'x:65536',
  'x:port',
  '::1',
  '[::1',
  'x;=v',
  'x'.repeat(2049),
])('%j is no URI', (text) => {
  expect(readUri(text)).toBeUndefined();
});

test('a URI made of parts is read back as those parts', async () => {
  const word = fc.stringMatching(/^[a-z0-9._+-]{1,8}$/);
  await fc.assert(
    fc.property(word, word, word, fc.integer({ min: 1, max: 65535 }), word, (prefix, user, host, port, value) => {
      expect(readUri(`${prefix}:${user}@${host}:${port};p=${value}`)).toMatchObject({
        prefix,
        user,
        host,
        port,
        paras: { p: value },
      });
    }),
    { seed: 1 },
  );
});
