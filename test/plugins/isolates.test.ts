import { expect, test, vi } from 'vitest';
import { launch } from '../support/command.ts';
import { PATIENCE_MS, startHost } from '../support/host.ts';
import { freePort } from '../support/peers.ts';
import { slp } from '../support/root.ts';

/** Answers with its isolate's line of versions, the number of requests with that `To`, and its edition. */
const tally = (
  edition,
) => `${slp(`newSlpCtx: (saved) => saved ?? { line: crypto.randomUUID(), seen: {} }, saveCtx: (ctx) => ctx,
  process(msg) {
    const { line, seen } = task.getCtx();
    seen[msg.to] = (seen[msg.to] ?? 0) + 1;
    gauge('rooms').set(Object.keys(seen).length);
    reply(msg, [line, seen[msg.to], ${edition}]);
  }`)}
  export const apiInstance = (task) => ({ get: (req) => ({ code: 0, body: { seen: task.getCtx().seen[req.segments[1] ?? req.query.To] } }) });`;

const ROOMS = Array.from({ length: 30 }, (_, n) => `room${n}`);
const files = { 'plugins/p/plugin.json': '{ "partitionBy": "To", "partitionPath": "rooms/*" }' };
const withIsolates = (isolates) => ({ limits: { isolates } });

async function start(isolates, more = files) {
  const host = await startHost({ config: withIsolates(isolates), plugins: { p: tally(1) }, files: more });
  const alice = await host.connect('alice');
  const visit = async () => {
    const answers = [];
    for (const To of ROOMS) answers.push((await alice.ask('p', '', { To })).Body);
    return answers;
  };
  return { host, visit };
}
const linesOf = (answers) => new Set(answers.map(([line]) => line));

test('a key always finds its isolate, by dialogue or by HTTP, and each isolate keeps its state through a reload', async () => {
  const { host, visit } = await start(3);
  const first = await visit();
  expect(linesOf(first).size).toBe(3);
  await host.deploy('p', tally(2));
  await host.settle();
  expect(await visit()).toEqual(first.map(([line]) => [line, 2, 2]));
  for (const path of ROOMS.flatMap((room) => [`rooms/${room}`, `other?To=${room}`]))
    expect(await (await host.api(`/p/v1/${path}`)).json()).toMatchObject({ seen: 2 });
  expect(await host.metric('plugin_value', { name: 'rooms' })).toBe(ROOMS.length);
  expect(await host.metric('plugin_reloads_total', { result: 'ok' })).toBe(1);
  await host.untilMetric('plugin_instances', {}, 3);
});

test('a trial takes whole partitions, with their state', async () => {
  const { host, visit } = await start(2);
  const first = await visit();
  await host.deploy('p', tally(2));
  await host.settle();
  await host.api('/slphost/v1/tenants/default/plugins/p/traffic', {
    method: 'PUT',
    body: '{"version":1,"percent":50}',
  });
  const second = await visit();
  expect(second.map(([line, count]) => [line, count])).toEqual(first.map(([line]) => [line, 2]));
  expect(new Set(second.map(([, , edition]) => edition))).toEqual(new Set([1, 2]));
  expect(await visit()).toEqual(second.map(([line, , edition]) => [line, 3, edition]));
});

test('the number follows the configuration, and a plugin with no partitionBy has one', async () => {
  const { host, visit } = await start(1, { 'plugins/p/plugin.json': '{ "partitionBy": "to" }' });
  for (const count of [4, 2]) {
    await host.reload(withIsolates(count));
    await host.untilMetric('plugin_instances', {}, count);
    expect(linesOf(await visit()).size).toBe(count);
  }
  expect(linesOf(await (await start(4, {})).visit()).size).toBe(1);
});

test('what comes while they start goes to the right one, or is asked to come again', async () => {
  const slow = `${tally(1)} for (const end = Date.now() + 300; Date.now() < end; );`;
  const port = await freePort();
  const host = launch({
    config: { ...withIsolates(2), rtc: { listen: `127.0.0.1:${port}` } },
    plugins: { p: slow },
    files,
  });
  host.urls.rtc = `ws://127.0.0.1:${port}/rtc`;
  const alice = await vi.waitFor(() => host.connect('alice'), { timeout: PATIENCE_MS, interval: 5 });
  const early = ROOMS.map((To) => alice.start('MESSAGE', 'p', { To }));
  await expect.poll(() => alice.inbox.length).toBe(ROOMS.length);
  const answers = alice.inbox.splice(0);
  for (const { To, DialogueID } of early) {
    const { Code } = answers.find((answer) => answer.DialogueID === DialogueID);
    expect([Code, (await alice.ask('p', '', { To })).Body[1]]).toBeOneOf([
      [200, 2],
      [503, 1],
    ]);
  }
});

test.each([
  ['{ "partitionBy": "To header" }', /partitionBy must be the name of a header/],
  ['{ "partitionBy": "To", "partitionPath": "rooms" }', /partitionPath must be a path of the API with \*/],
  ['{ "partitionPath": "rooms/*" }', /partitionPath needs partitionBy/],
])('%s is refused', async (manifest, complaint) => {
  const host = await startHost({ plugins: { p: tally(1) }, files: { 'plugins/p/plugin.json': manifest } });
  await host.logged(complaint);
});
