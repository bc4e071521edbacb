import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { loadConfig, parseConfig } from '../../src/config/load.ts';
import { PROJECT, Root } from '../support/root.ts';

const TEXT = 'realm: bücher.test  \njsip:\n  transTimer: 1.5 s\nlimits: { memory: 64MiB }\n';

async function load(content) {
  const root = new Root({ files: content === undefined ? {} : { 'conf/slphost.yaml': content } });
  onTestFinished(() => root.remove());
  return loadConfig(root.path);
}

test.each([
  ['plain', TEXT],
  ['a BOM', `\ufeff${TEXT}`],
  ['CRLF', TEXT.replaceAll('\n', '\r\n')],
  ['CR', TEXT.replaceAll('\n', '\r')],
  ['UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
  ['UTF-16 with no mark', Buffer.from(TEXT, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le').swap16()],
])('%s', async (_, content) => {
  expect(await load(content)).toMatchObject({
    realm: 'bücher.test',
    jsip: { transTimer: 1500, prTimer: 60_000 },
    limits: { memory: 2 ** 26 },
  });
});

test.each([undefined, '', '# nothing\n', 'jsip:\n  # transTimer: 1s\n'])('%j gives the defaults', async (content) => {
  expect(await load(content)).toMatchObject({
    realm: 'localhost',
    rtc: { listen: { host: '127.0.0.1', port: 8080 } },
    jsip: { transTimer: 5000 },
  });
});

test('the file that ships says what the defaults are', () => {
  expect(parseConfig(readFileSync(join(PROJECT, 'conf/slphost.yaml'), 'utf8'))).toEqual(parseConfig(''));
});

test.each([
  ['realm: a\njsip:\n  transtimer: 5s', ':3: unknown key jsip.transtimer; did you mean transTimer?'],
  ['relm: a', ':1: unknown key relm; did you mean realm?'],
  ['reload: { colour: red }', ':1: unknown key reload.colour; the keys here are poll'],
  ['jsip: { prTimer: 60 }', ':1: jsip.prTimer must be a time with its unit, such as 500ms, 5s, 10m or 1h'],
  ['limits:\n  memory: 1MiB', ':2: limits.memory must be from 8MiB to 1024GiB'],
  ['limits: { tasks: many }', ':1: limits.tasks must be a whole number from 1 to 1000000000'],
  ['rtc: { listen: 8080 }', ':1: rtc.listen must be host:port, such as 127.0.0.1:8080 or "[::1]:8080"'],
  [
    'jsip:\n  servers:\n    - a:1\n    - b',
    ':4: jsip.servers.1 must be host:port, such as 127.0.0.1:8080 or "[::1]:8080"',
  ],
  ['rtc: on', ':1: rtc must be a section with keys under it'],
  ['just text', ':1: the file must be a section with keys under it'],
  ['realm: a\nrealm: b', ':2: Map keys must be unique'],
  ['jsip:\n\ttransTimer: 1s', ':2: Tabs are not allowed as indentation'],
  [Buffer.from('\nrealm: é', 'latin1'), ': line 2 is not UTF-8; save the file as UTF-8'],
])('%j is refused in one line', async (content, message) => {
  const error = await load(content).catch((thrown) => thrown);
  expect(error.message.split('slphost.yaml')[1]).toBe(message);
});
