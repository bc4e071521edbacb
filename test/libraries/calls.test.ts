import { startHost } from 'slphost/testing';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from 'vitest';
import { expectNothingLeft, got, polite } from '../shipped/shipped.ts';

/** Each call brings its logic, in the header `Logic`. `log` is what the logic has noted. */
const LOGIC = {
  parallel: `call.bridge({ to: ['bob', 'carol'] })`,
  inTurn: `call.bridge({ to: ['nobody', 'bob', 'carol'], inTurn: true, noAnswerMs: 40_000 })`,
  silent: `call.bridge({ to: 'bob', earlyMedia: false })`,
  onBusy: `(await call.bridge({ to: 'bob' })).code === 486 && (await call.bridge({ to: 'carol' }))`,
  awaits: `(await sleep(1000), note((await call.bridge({ to: 'bob' })).code))`,
  fetches: `await fetch('https://slow.test', { signal: call.signal })`,
  throws: `{ await call.bridge({ to: 'bob' }); await sleep(1); throw new Error('late'); }`,
  nothing: `undefined`,
  suspends: `{ const { leg } = await call.bridge({ to: 'bob' }); await sleep(1); leg.suspend(); await sleep(1000); leg.resume(); }`,
  reroutes: `{ const { leg } = await call.bridge({ to: 'bob' }); await sleep(1); note(leg.reroute('carol') === call.leg('callee')); }`,
  refreshes: `{ await call.bridge({ to: 'bob' }); await sleep(1); note(await caller.refresh()); }`,
  releases: `{ await call.bridge({ to: 'bob' }); await sleep(1); call.leg('callee').release(); await call.ended; note('over'); }`,
  dropsOne: `{ const outcome = call.bridge({ to: ['bob', 'carol'] }); await sleep(1); call.leg('callee').release(); note((await outcome).code); }`,
  diverts: `{ const outcome = call.bridge({ to: 'bob' }); await sleep(1); call.leg('callee').reroute('carol'); note((await outcome).code); }`,
  unlinks: `{ const { leg } = await call.bridge({ to: 'bob' }); await sleep(1); leg.unlink(); }`,
  byHand: `{
    const leg = call.createLeg('watcher', { from: 'me', to: 'carol', body: 'x', headers: { Subject: 'hi' } });
    note((await leg.resume().response).code);
    call.createLeg('b', { like: caller, to: 'bob' }).link(caller).resume();
  }`,
};
const SOURCE = `import { onCall } from 'slphost/calls';
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const note = (value) => console.log('note', value);
  const all = { ${Object.entries(LOGIC).map(([name, code]) => `${name}: async (call, caller) => ${code}`)} };
  export const getInstance = (task) => onCall(task, (call, caller) => all[caller.invite.getString('Logic')](call, caller));`;

let host, alice, bob, carol;
beforeAll(async () => {
  host = await startHost({
    plugins: [],
    files: { 'plugins/p/index.ts': SOURCE },
    fetch: () => new Promise(() => {}),
    patienceMs: 20_000,
  });
});
afterAll(() => host.close());
beforeEach(async () => {
  [alice, bob, carol] = (await Promise.all(['alice', 'bob', 'carol'].map((id) => host.connect(id)))).map(polite);
  host.lines.length = 0;
});
afterEach(async () => {
  await Promise.all([alice, bob, carol].map((party) => party.close()));
  await host.advance(30_000);
  for (const name of ['dialogues', 'tasks']) expect(await host.metric(name), name).toBe(0);
});

const dial = (Logic, Body = 'offer') => alice.start('INVITE', 'p', { Logic, Body });
const notes = () => host.lines.flatMap(({ msg }) => /^note (.*)/.exec(msg)?.[1] ?? []);
const heard = async () => [await got(host, alice), await got(host, bob), await got(host, carol)];

async function connected(logic, offer) {
  const a = dial(logic, offer);
  const b = await bob.next({ Type: 'INVITE' });
  bob.answer(b, 200, { Body: 'v=0\r\no=bob 7 7 IN IP4 b\r\nm=audio 1\r\n' });
  await alice.next({ Code: 200 });
  alice.follow(a, 'ACK', 2, { RelatedID: 1 });
  await bob.next({ Type: 'ACK' });
  await host.advance(1);
  return { a, b };
}

test('in parallel, the first answer wins, and the loser is cancelled', async () => {
  const a = dial('parallel');
  const [b, c] = [await bob.next({ To: 'bob', Body: 'offer' }), await carol.next({ 'Request-URI': 'carol' })];
  bob.answer(b, 180);
  carol.answer(c, 180);
  expect(await got(host, alice)).toEqual([180]);
  carol.answer(c, 200, { Body: 'answer' });
  await alice.next({ Code: 200, Body: 'answer', To: a.To });
  alice.follow(a, 'ACK', 2);
  alice.follow(a, 'BYE', 3);
  expect(await heard()).toEqual([[200], ['CANCEL', 'ACK'], ['ACK', 'BYE']]);
  await expectNothingLeft(host);
});

test.each(['together', 'after its CANCEL'])('a second 200 that comes %s gets ACK and BYE', async (when) => {
  bob.ignoresCancel = true;
  dial('parallel');
  const [b, c] = [await bob.next(), await carol.next()];
  carol.answer(c, 200);
  await (when === 'together' ? carol.flush() : host.settle());
  bob.answer(b, 200);
  const [caller, loser, winner] = await heard();
  expect([caller, loser.filter((type) => type !== 'CANCEL'), winner]).toEqual([[200], ['ACK', 'BYE'], []]);
});

test.each([
  [[480, 486], 486],
  [[500, 404], 404],
  [[603], 603],
])('of the failures %j, the caller gets %i', async (codes, wanted) => {
  dial('parallel');
  for (const [index, code] of codes.entries()) [bob, carol][index].answer(await [bob, carol][index].next(), code);
  expect(await got(host, alice)).toEqual([wanted]);
  await expectNothingLeft(host);
});

test('early media come from the first that offers any, or from none', async () => {
  dial('parallel');
  const [b, c] = [await bob.next(), await carol.next()];
  bob.answer(b, 183, { Body: 'tone' });
  await alice.next({ Code: 183, Body: 'tone' });
  carol.answer(c, 183, { Body: 'other' });
  expect(await got(host, alice)).toEqual([]);
  bob.answer(b, 486);
  await bob.next({ Type: 'ACK' });
  carol.answer(c, 183, { Body: 'other' });
  await alice.next({ Body: 'other' });
  dial('silent');
  bob.answer(await bob.next(), 183, { Body: 'tone' });
  await alice.next({ Code: 183, Body: undefined });
});

test('in turn, each rings for its time, even when that is longer in all than the host would wait', async () => {
  dial('inTurn');
  await host.advance(39_999);
  expect(await heard()).toEqual([[], ['INVITE'], []]);
  await host.advance(40_000);
  expect(await heard()).toEqual([[], ['CANCEL', 'ACK'], ['INVITE']]);
  await host.advance(1);
  const [[code], , last] = await heard();
  expect([code, last]).toEqual([480, ['CANCEL', 'ACK']]);
});

test('forward on busy', async () => {
  dial('onBusy');
  bob.answer(await bob.next(), 486);
  carol.answer(await carol.next({ Body: 'offer' }), 200);
  expect(await got(host, alice)).toEqual([200]);
});

test('a caller who cancels ends every leg that rings', async () => {
  alice.follow(dial('parallel'), 'CANCEL', 2);
  expect(await heard()).toEqual([
    [200, 487],
    ['INVITE', 'CANCEL', 'ACK'],
    ['INVITE', 'CANCEL', 'ACK'],
  ]);
});

test.each(['awaits', 'fetches'])('a caller who cancels while the logic %s has nobody rung', async (logic) => {
  const a = dial(logic);
  await host.settle();
  alice.follow(a, 'CANCEL', 2);
  await host.advance(1000);
  expect([await heard(), notes()]).toEqual([[[200, 487], [], []], logic === 'awaits' ? ['487'] : []]);
  await expectNothingLeft(host);
});

test('a CANCEL that crosses the answer leaves no leg up', async () => {
  for (let round = 0; round < 20; round++) {
    const a = dial('onBusy');
    bob.ignoresCancel = true;
    bob.answer(await bob.next({ Type: 'INVITE' }), 200);
    if (round % 2) await bob.flush();
    alice.follow(a, 'CANCEL', 2);
    if (!(await got(host, alice)).includes(487)) alice.follow(a, 'BYE', 3);
    expect((await heard())[1].at(-1)).toBe('BYE');
  }
  await expectNothingLeft(host);
});

test('a suspended leg holds its messages, and then sends them in order', async () => {
  const { a } = await connected('suspends');
  alice.follow(a, 'INFO', 3);
  alice.follow(a, 'MESSAGE', 4);
  expect(await got(host, bob)).toEqual([]);
  await host.advance(1000);
  expect(await got(host, bob)).toEqual(['INFO', 'MESSAGE']);
});

test('an established call is re-routed, and its session description keeps its origin', async () => {
  await connected('reroutes');
  const c = await carol.next({ Type: 'INVITE', From: 'alice', Body: undefined });
  carol.answer(c, 200, { Body: 'v=0\r\no=carol 1 1 IN IP4 c\r\nm=audio 2\r\n' });
  alice.answer(await alice.next({ Type: 'INVITE', Body: 'v=0\r\no=bob 7 8 IN IP4 b\r\nm=audio 2\r\n' }), 200, {
    Body: 'answer',
  });
  await carol.next({ Type: 'ACK', Body: 'answer' });
  carol.follow(c, 'BYE', 1);
  expect([await heard(), notes()]).toEqual([[['ACK', 'BYE'], ['BYE'], [200]], ['true']]);
});

test('glare: our refresh that gets 491 is tried again, and a relayed re-INVITE that meets it gets 491', async () => {
  const { b } = await connected('refreshes');
  const first = await alice.next({ Type: 'INVITE', Body: /o=bob 7 7/ });
  bob.follow(b, 'INVITE', 5, { Body: 'hold' });
  await bob.next({ Code: 491 });
  alice.answer(first, 491);
  await host.advance(2000);
  await alice.next({ Type: 'ACK' });
  alice.answer(await alice.next({ Type: 'INVITE' }), 200, { Body: 'offer' });
  expect([await heard(), notes()]).toEqual([[['ACK'], [], []], ['true']]);
});

test('releasing a leg releases the one that it is linked to', async () => {
  await connected('releases');
  expect([await heard(), notes()]).toEqual([[['BYE'], ['BYE'], []], ['over']]);
});

test('legs are made from two addresses or from the caller, and all end with the caller', async () => {
  const a = dial('byHand');
  carol.answer(await carol.next({ From: 'me', Body: 'x', Subject: 'hi' }), 200);
  bob.answer(await bob.next({ From: 'alice', Body: 'offer' }), 200);
  await alice.next({ Code: 200 });
  alice.follow(a, 'BYE', 2);
  expect(await heard()).toEqual([[200], ['BYE'], ['ACK', 'BYE']]);
});

test('logic that does nothing gives 480, logic that throws ends the call, and a MESSAGE gets 405', async () => {
  dial('nothing');
  await alice.next({ Code: 480 });
  expect((await alice.ask('p')).Code).toBe(405);
  await connected('throws');
  expect(await heard()).toEqual([['BYE'], ['BYE'], []]);
});

test.each([
  ['dropsOne', 486],
  ['diverts', 200],
  ['diverts', 486],
])('a bridge whose logic %s while it rings ends with the %i of the leg that is left', async (logic, code) => {
  dial(logic);
  await bob.next({ Type: 'INVITE' });
  await host.advance(1);
  await bob.next({ Type: 'CANCEL' });
  carol.answer(await carol.next({ Type: 'INVITE' }), code);
  expect([(await got(host, alice)).at(-1), notes()]).toEqual([code, [String(code)]]);
});

test('without early media, the caller still hears of the 180 that follows a 183', async () => {
  dial('silent');
  const b = await bob.next();
  for (const code of [183, 180, 183, 180]) bob.answer(b, code, { Body: 'media' });
  expect((await got(host, alice)).filter((code) => code > 100)).toEqual([183, 180]);
});

test('a request that is under way when its link is undone is answered', async () => {
  const { a } = await alice.call(bob, 'p', { Logic: 'unlinks' });
  alice.follow(a, 'INVITE', 3, { Body: 'hold' });
  const passed = await bob.next({ Type: 'INVITE' });
  await host.advance(1);
  bob.answer(passed, 200);
  expect(await heard()).toEqual([[487], ['ACK'], []]);
});
