import { stripVTControlCharacters } from 'node:util';
import { expect, test } from 'vitest';
import { forTerminal } from '../../src/base/log/terminal.ts';

const shown = (fields) =>
  stripVTControlCharacters(
    forTerminal(JSON.stringify({ time: '2026-01-01T00:00:00Z', level: 'error', ...fields })),
  ).slice(9);

test('a line shows its level, text, fields and stack', () => {
  expect(shown({ msg: 'failed', slp: 'p', task: 1, stack: 'Error: x\n    at f (a.ts:1:2)' })).toBe(
    'ERROR failed slp=p task=1\n    at f (a.ts:1:2)\n',
  );
});

test("a plugin's text cannot steer the terminal or pass for another line", () => {
  expect(shown({ msg: 'a\u001b[2J\rb\n12:00:00 INFO  ready', userid: '\u009b' })).toBe(
    'ERROR a\\u001b[2J\\u000db\n    12:00:00 INFO  ready userid=\\u009b\n',
  );
});
