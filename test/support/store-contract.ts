import { once } from 'node:events';
import { expect, test } from 'vitest';
import { serve } from './command.ts';
import { startHost } from './host.ts';
import { besideCalls, expectHit, withAcme } from './neighbours.ts';
import { answering, slp } from './root.ts';

/** The body is a method of `store` and its arguments, with `null` for `undefined`. */
export const kv = answering(`await store[msg.body[0]](...msg.body.slice(1).map((value) => value ?? undefined))
  .then((result) => result ?? 'nothing', (error) => error.name + ': ' + error.message)`);
export const through =
  (party, name = 'kv') =>
  async (...call) =>
    (await party.ask(name, call)).Body;

/** What plugins may rely on, whichever database is behind the store. `configure` gives each test's configuration. */
export function testStore(configure) {
  test('get, set, delete, compareAndSet, keys and expiry', async () => {
    const host = await startHost({ config: await configure(), plugins: { kv } });
    const store = through(await host.connect('alice'));
    const value = { text: 'é☎\0\ud800', list: [1, null, false] };
    await store('set', 'a', value);
    expect([await store('get', 'a'), await store('get', 'A')]).toEqual([value, 'nothing']);
    expect([await store('compareAndSet', 'a', null, 1), await store('compareAndSet', 'a', value, 2)]).toEqual([
      false,
      true,
    ]);
    expect([await store('compareAndSet', 'a', 2, null), await store('compareAndSet', 'a', null, 3)]).toEqual([
      true,
      true,
    ]);

    for (const key of ['b%1', 'b%😀', 'b%', 'bc']) await store('set', key, 0, { ttlMs: 60_000 });
    expect(await store('keys', { prefix: 'b%' })).toEqual(['b%', 'b%1', 'b%😀']);
    expect(await store('keys', { after: 'b%', limit: 2 })).toEqual(['b%1', 'b%😀']);
    await store('set', 'bc', 'for ever');
    await store('delete', 'a');
    host.clock.advance(60_000);
    expect([await store('get', 'b%'), await store('keys')]).toEqual(['nothing', ['bc']]);
    expect(await store('compareAndSet', 'b%', null, 1)).toBe(true);
  });

  test.each([
    [['get', 7], 'key must be text of up to 512 characters'],
    [['get', 'x'.repeat(513)], 'key must be text of up to 512 characters'],
    [['get', '\ud800'], 'half of a surrogate pair'],
    [['get', ''], 'key must not be empty'],
    [['set', 'k'], 'JSON cannot hold a value of type undefined'],
    [['set', 'k', 1, { ttlMs: -1 }], 'ttlMs must be a number of milliseconds above 0'],
    [['keys', { limit: 1001 }], 'limit must be a whole number from 1 to 1000'],
  ])('a wrong call (%#) is a TypeError that says why', async (call, cause) => {
    const host = await startHost({ config: await configure(), plugins: { kv } });
    expect(await through(await host.connect('alice'))(...call)).toMatch(new RegExp(`^TypeError: store: .*${cause}`));
  });

  test('a store belongs to one plugin of one tenant', async () => {
    const host = await startHost({
      config: withAcme({}, await configure()),
      plugins: { kv, other: kv, '@acme/kv': kv },
    });
    const [carol, alice] = [await host.connect('carol'), await host.connect('alice@acme.test')];
    await through(carol)('set', 'k', 1);
    expect([await through(alice)('keys'), await through(carol, 'other')('get', 'k')]).toEqual([[], 'nothing']);
  });

  test('of many tasks that race with compareAndSet, none loses its turn, and newSlpCtx can await the store', async () => {
    const p = slp(`newSlpCtx: () => store.get('n'), async process(msg) {
    if (msg.body) return reply(msg, task.getCtx());
    let seen;
    do seen = await store.get('n'); while (!(await store.compareAndSet('n', seen, (seen ?? 0) + 1)));
    reply(msg, seen ?? 0);
  }`);
    const host = await startHost({ config: await configure(), plugins: { p } });
    const alice = await host.connect('alice');
    for (let count = 0; count < 20; count++) alice.start('MESSAGE', 'p');
    await expect.poll(() => alice.inbox.map(({ Body }) => Body).sort((a, b) => a - b)).toEqual([...Array(20).keys()]);
    alice.inbox = [];
    await host.deploy('p', `${p} console.log('changed');`);
    expect((await alice.ask('p', true)).Body).toBe(20);
  });

  test('limits.storeSize, limits.storeValue and limits.storeCalls', async () => {
    const many = answering(
      `(await Promise.allSettled([1, 2, 3].map(() => store.get('k')))).map(({ reason }) => reason?.message)`,
    );
    const limits = { storeSize: '334B', storeValue: '102B', storeCalls: 2 };
    await besideCalls(
      { config: await configure(), acme: { limits }, plugins: { kv, many } },
      async ({ host, alice }) => {
        const store = through(alice);
        const full = 'x'.repeat(100);
        expect(await store('set', 'a', `${full}x`)).toMatch(/more than 102 bytes in a value .limits.storeValue/);
        for (const key of ['a', 'b', 'b']) expect(await store('set', key, full, { ttlMs: 60_000 })).toBe('nothing');
        expect(await store('set', 'c', 1)).toBe('RangeError: store: more than 334 bytes stored (limits.storeSize)');
        expect(await store('keys')).toEqual(['a', 'b']);
        host.clock.advance(60_000);
        expect(await store('set', 'c', full)).toBe('nothing');
        expect((await alice.ask('many')).Body).toEqual([
          null,
          null,
          'store: more than 2 calls at once (limits.storeCalls)',
        ]);
        for (const limit of Object.keys(limits)) await expectHit(host, limit);
      },
    );
  });

  test('limits.storeTotal holds for all plugins of a tenant together', async () => {
    const config = withAcme({ limits: { storeTotal: '200B' } }, await configure());
    const host = await startHost({ config, plugins: { '@acme/a': kv, '@acme/b': kv } });
    const alice = await host.connect('alice@acme.test');
    const [a, b, value] = [through(alice, 'a'), through(alice, 'b'), 'x'.repeat(50)];
    expect([await a('set', 'k', value), await b('set', 'k', value)]).toEqual([
      'nothing',
      expect.stringMatching(/limits.storeTotal/),
    ]);
    expect([await a('delete', 'k'), await b('set', 'k', value)]).toEqual(['nothing', 'nothing']);
  });

  test('keys may hold anything, and are listed in the order of their UTF-8', async () => {
    const host = await startHost({ config: await configure(), plugins: { kv } });
    const store = through(await host.connect('alice'));
    const keys = [' ', '*', '.', '>', 'a.b', 'é', '€'.repeat(512), '\uffff', '😀'];
    for (const key of keys.toReversed()) await store('set', key, key);
    expect(await store('keys')).toEqual(keys);
    for (const key of keys) expect(await store('get', key)).toBe(key);
  });

  test('every write that was acknowledged survives kill -9', async () => {
    const config = await configure();
    const first = await serve({ config, plugins: { kv } });
    const alice = await first.connect('alice');
    const keys = new Map();
    for (let n = 0; n < 900; n++)
      keys.set(alice.start('MESSAGE', 'kv', { Body: ['set', `k${n}`, n] }).DialogueID, `k${n}`);
    await expect.poll(() => alice.inbox.length, { interval: 1 }).toBeGreaterThan(50);
    first.child.kill('SIGKILL');
    await Promise.all([once(first.child, 'exit'), alice.closed]);

    const second = await startHost({ root: first.root, config });
    const acknowledged = alice.inbox
      .filter(({ Body }) => Body === 'nothing')
      .map(({ DialogueID }) => keys.get(DialogueID));
    expect(acknowledged.length).toBeGreaterThan(50);
    expect(await through(await second.connect('alice'))('keys')).toEqual(expect.arrayContaining(acknowledged));
  });
}
