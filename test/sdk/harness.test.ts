import { startHost } from 'slphost/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { forkFixture, openFixture } from '../../src/sdk/testing/open-fixture.ts';
import { TestHost } from '../../src/sdk/testing/test-host.ts';
import { answering, Root, slp } from '../support/root.ts';

const ticking = slp(`process(msg) {
  const start = Date.now();
  let ticks = 0;
  const timer = setInterval(async () => {
    await store.set('ticks', ++ticks);
    if (ticks < 3) return;
    clearInterval(timer);
    reply(msg, Math.floor((Date.now() - start) / 1e6));
  }, 1e6);
}`);
const fetching = answering(
  `await fetch(msg.body, { method: 'POST', body: 'sent', headers: { a: 'b' } }).then((r) => r.json(), (e) => e.name)`,
);

describe.each([
  ['in this process', openFixture],
  ['in a process of its own, as under Node 20', forkFixture],
])('%s', (_, stage) => {
  async function start(plugins, stub) {
    const host = new TestHost(new Root({ plugins }));
    host.root.configure({ jsip: { transTimer: '1d' } });
    await host.open(stage, stub);
    onTestFinished(() => host.close());
    return [host, await host.connect('alice')];
  }

  test('advance runs each timer in its turn, and no more', async () => {
    const [host, alice] = await start({ ticking });
    alice.start('MESSAGE', 'ticking');
    await host.advance(3e6 - 1);
    expect(alice.inbox).toEqual([]);
    await host.advance(1);
    expect(alice.inbox).toMatchObject([{ Body: 3 }]);
  });

  test('a stub answers fetch, or plays a server that is down or slow', async () => {
    const [host, alice] = await start({ fetching }, async (request) => {
      if (request.url.endsWith('down')) throw new Error('down');
      if (request.url.endsWith('slow')) return new Promise(() => {});
      return Response.json([request.method, request.url, request.headers.get('a'), await request.text()]);
    });
    expect((await alice.ask('fetching', 'https://any.test/x?y')).Body).toEqual([
      'POST',
      'https://any.test/x?y',
      'b',
      'sent',
    ]);
    expect((await alice.ask('fetching', 'https://any.test/down')).Body).toBe('TypeError');
    alice.start('MESSAGE', 'fetching', { Body: 'https://any.test/slow' });
    await host.advance(10_000);
    await alice.next({ Body: 'TimeoutError' });
  });
});

test('a failing test is told what was wanted, what came, and what the host logged', async () => {
  const root = new Root({ plugins: { good: slp(`process() { throw new Error('oops'); }`), bad: 'const = 1' } });
  onTestFinished(() => root.remove());
  await expect(startHost({ plugins: [root.at('plugins/bad')] })).rejects.toThrow(
    /^cannot build: plugins\/bad\/index.ts:1:7/,
  );
  await expect(startHost({ plugins: [root.at('none')] })).rejects.toThrow(/^there is no folder/);
  await expect(startHost({ plugins: [], config: { relm: 'x' } })).rejects.toThrow(/did you mean realm/);

  const host = await startHost({ plugins: { p: root.at('plugins/good') }, patienceMs: 50 });
  onTestFinished(() => host.close());
  const alice = await host.connect('alice');
  alice.start('MESSAGE', 'p');
  await host.settle();
  await expect(alice.next({ Code: 200 })).rejects.toThrow(
    /^alice wanted \{ Code: 200 \}, and got .*Code: 500.*\nthe host logged: .*oops/,
  );
  await expect(alice.next()).rejects.toThrow(/and got nothing/);
});
