import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { loadScripts } from '../../src/cli/play/script.ts';
import { BIN, slphost } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { Root } from '../support/root.ts';

const message = (Router, more) => ({
  type: 'send',
  value: {
    Type: 'MESSAGE',
    'Request-URI': 'bob@x',
    From: 'alice@x',
    To: 'bob@x',
    DialogueID: 'd',
    CSeq: 1,
    Router,
    Body: 'é',
    ...more,
  },
});
const ALICE = [message('x;type=b2bua'), { type: 'recv', value: { Code: 202 } }];
const BOB = [
  { type: 'recv', value: { Type: 'MESSAGE', To: 'bob@x' }, vars: { $id: 'DialogueID', $n: 'CSeq' } },
  {
    type: 'send',
    timeout: '1ms',
    value: { Type: 'RESPONSE', Code: 202, From: 'alice@x', To: 'bob@x' },
    vars: { DialogueID: '$id', CSeq: '$n' },
  },
  { type: 'recv', timeout: '1ms', option: true, value: {} },
];

function play(host, scripts, ...flags) {
  for (const [name, steps] of Object.entries(scripts)) host.root.write(name, JSON.stringify(steps));
  return slphost(['play', ...Object.keys(scripts), '--url', host.urls.rtc, ...flags], { cwd: host.root.path });
}

test('two scripts talk through the host, and the exchange is drawn', async () => {
  const host = await startHost({ shipped: ['b2bua'] });
  const { code, stdout } = await play(host, { a: ALICE, b: BOB });
  expect([code, ...stdout.replace(/^ +\d+\.\d{3} |^ {9}/gm, '').split('\n')]).toEqual([
    0,
    'alice@x                     host                        bob@x',
    '│─────── MESSAGE (1) ──────▶│                           │',
    '│                           │─────── MESSAGE (1) ──────▶│',
    '│                           │◀──── 202 Accepted (1) ────│',
    '│◀──── 202 Accepted (1) ────│                           │',
    'ok  a',
    'ok  b',
    '',
  ]);
});

test('a mismatch shows wanted beside got, and so do silence and a message too many', async () => {
  const host = await startHost({ shipped: ['echo'] });
  const ask = message('x;type=echo');
  const wrong = [ask, { type: 'recv', value: { Code: 200, Body: 'other' } }];
  const scripts = {
    wrong,
    silent: [{ type: 'recv', timeout: '10ms', value: { Code: 200 } }],
    early: [{ type: 'end' }, ask],
  };
  const { code, stdout } = await play(host, scripts, '--user', 'me');
  expect(code).toBe(1);
  expect(stdout).toMatch(/FAILED {2}wrong, step 2\n +header +wanted +got\n +Code +200 +200\n≠ +Body +"other" +"é"\n/);
  expect(stdout).toMatch(/FAILED {2}silent, step 1: nothing came within 10 ms.*ok {2}early/s);
  const twice = [
    ask,
    message('x;type=echo', { DialogueID: 'e' }),
    message('', { Type: 'INFO', DialogueID: 'f' }),
    { type: 'recv' },
  ];
  expect(JSON.parse((await play(host, { twice }, '--json')).stdout).results).toMatchObject([
    { ok: false, mismatch: { step: 5 } },
  ]);
});

test('a script plays a server that the host dials', async () => {
  const host = await startHost({ shipped: ['b2bua'], files: { b: JSON.stringify(BOB) } });
  const child = spawn(process.execPath, [BIN, 'play', host.root.at('b'), '--listen', '127.0.0.1:0']);
  const exited = once(child, 'exit');
  const [address] = /[\d.]+:\d+/.exec((await once(child.stderr, 'data'))[0]);
  await host.reload({ jsip: { servers: [address] } });
  const alice = await host.connect('alice@x');
  expect((await alice.ask(undefined, '', { Router: `x;type=b2bua, ${address}` })).Code).toBe(202);
  expect((await exited)[0]).toBe(0);
});

async function load(content) {
  const root = new Root({ files: { s: content } });
  return loadScripts(root.at('s'))
    .then(
      ([{ steps }]) => steps,
      (error) => error.message.split('/s: ')[1],
    )
    .finally(() => root.remove());
}
const TEXT = JSON.stringify([...ALICE, ...BOB], null, 2);

test.each([
  ['a BOM', `\ufeff${TEXT}`],
  ['CRLF', TEXT.replaceAll('\n', '\r\n')],
  ['UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le').swap16()],
])('a script with %s reads like a plain one', async (_, content) => {
  expect(await load(content)).toEqual(await load(TEXT));
  expect((await load(content))[0].value.Body).toBe('é');
});

test.each([
  ['{}', 'a script is a JSON array of one step or more'],
  ['[{ "type": "sned" }]', 'step 1 type must be send, recv or end'],
  ['[{ "type": "send" }]', 'step 1 has no value to send'],
  ['[{ "type": "recv", "timeout": 5 }]', 'step 1 timeout must be a time with its unit, such as 500ms, 5s, 10m or 1h'],
  [
    '[{ "type": "recv", "optional": true }]',
    'step 1 has the unknown key "optional"; a step has type, value, timeout, vars and option',
  ],
  ['[{ "type": "send", "value": {}, "vars": { "CSeq": "$n" } }]', 'step 1 uses $n, which no earlier step saves'],
])('%s is refused', async (content, problem) => {
  expect(await load(content)).toBe(problem);
});
