import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { commandLine, configurationKeys, ENTRY_POINTS, metricNames, routesOf, typesOf } from './surface.ts';

/** `vitest --update` adds new lines to a report. It does not remove any: that may break a user, so it takes an edit. */
async function expectReport(name, lines) {
  const path = join(import.meta.dirname, 'report', `${name}.txt`);
  const reported = existsSync(path) ? readFileSync(path, 'utf8').trimEnd().split('\n') : [];
  expect(lines.length).toBeGreaterThan(10);
  expect(
    reported.filter((line) => !lines.includes(line)),
    'no longer there',
  ).toEqual([]);
  await expect(`${lines.join('\n')}\n`).toMatchFileSnapshot(path);
}

test('the package has its six entry points', () => {
  expect(Object.keys(ENTRY_POINTS)).toEqual(['rtclib', 'calls', 'features', 'rest', 'testing', 'client']);
});

test.each(Object.keys(ENTRY_POINTS))('the types of slphost/%s are as reported', (entryPoint) =>
  expectReport(`types-${entryPoint}`, typesOf(entryPoint)),
);

test('the routes are as reported', async () => expectReport('routes', await routesOf(await startHost())));

test('the configuration keys are as reported', () => expectReport('configuration', configurationKeys()));

test('the metrics are as reported', () => expectReport('metrics', metricNames()));

test('the commands and their flags are as reported', async () => expectReport('commands', await commandLine()));
