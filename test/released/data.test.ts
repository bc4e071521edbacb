/**
 * `root/` was written by a host at commit 6c319ee, which was then killed in the middle of a charged call. Never change
 * it: a later format gets a folder of its own.
 */
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { untilCdrs } from '../charging/scene.ts';
import { startHost } from '../support/host.ts';
import { diameterConfig, startOcs } from '../support/ocs.ts';
import { Root } from '../support/root.ts';

const STORED = join(import.meta.dirname, 'root');

function startOnStoredRoot(config) {
  const root = new Root();
  cpSync(STORED, root.path, { recursive: true });
  return startHost({ root, config });
}

test('the store has its values, under the names that were bound', async () => {
  const alice = await (await startOnStoredRoot()).connect('alice@x');
  expect((await alice.ask('diary', { key: 'greeting' })).Body).toBe('Grüß Gott');
  expect((await alice.ask('diary', { key: 'settings' })).Body).toEqual({ rings: 3, members: ['bob', 'carol'] });
  expect((await alice.ask('notes', { key: 'greeting' })).Code).toBe(404);
});

test('the CDR stays, and the call that was open gets its CDR and the end of its credit session', async () => {
  const ocs = await startOcs();
  const host = await startOnStoredRoot({ diameter: diameterConfig([ocs]) });
  const [finished, recovered] = await untilCdrs(host, 2);
  expect(finished).toEqual(JSON.parse(readFileSync(join(STORED, 'data/cdr/cdr-20261223T195501602Z.jsonl'), 'utf8')));
  expect(recovered).toMatchObject({ callee: 'open@x', cause: 'hostCrash', durationSeconds: 3.099 });
  await expect.poll(() => ocs.briefs).toEqual(['T1 4']);
  expect(ocs.requests[0].avps['Session-Id']).toBe('slphost.test;1798055700;2;7f4552df');
});

test('the rollback holds, and its build carries a call with the slphost/calls of its day', async () => {
  const host = await startOnStoredRoot();
  const plugin = '/slphost/v1/tenants/default/plugins/b2bua';
  expect(await (await host.api(plugin)).json()).toMatchObject({ version: 1, pinned: true });
  const [alice, bob] = [await host.connect('alice@x'), await host.connect('bob@x')];
  const { a } = await alice.call(bob, 'b2bua');
  alice.follow(a, 'INFO', 3, { Body: '5' });
  bob.answer(await bob.next({ Type: 'INFO', Body: '5' }), 200);
  await alice.next({ Code: 200, CSeq: 3 });
  alice.follow(a, 'BYE', 4);
  await alice.next({ Code: 200, CSeq: 4 });
  bob.answer(await bob.next({ Type: 'BYE' }), 200);
  await host.untilTablesEmpty();

  await host.api(`${plugin}/rollback`, { method: 'POST', body: '{"version":2}' });
  expect((await alice.ask('b2bua')).Code).toBe(603);
});
