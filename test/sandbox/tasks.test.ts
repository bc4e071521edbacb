import { describe, expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { answering, slp } from '../support/root.ts';

const SLEEP = 'new Promise((resolve) => setTimeout(resolve, 1000))';

async function start(members, files = {}, config = {}) {
  const host = await startHost({ plugins: { p: slp(members) }, files, config });
  return { host, alice: await host.connect('alice'), bob: await host.connect('bob') };
}

/** Advances the clock once the plugin has had its turn. */
async function pass(host, ms) {
  await Promise.all(host.parties.map((party) => party.flush()));
  await host.untilMetric('plugin_queued_events', {}, 0);
  host.clock.advance(ms);
}

test('each dialogue gets its own instance; the load task makes the ctx, and gets its own messages in onLoad', async () => {
  const { alice } = await start(`
    count: 0,
    newSlpCtx: async () => ({ steps: ['ctx'] }),
    onLoad(msg) {
      task.getCtx().steps.push(msg?.name() ?? 'load');
      if (!msg) sendMsg(jsipMsgReq('OPTIONS', 'nobody', 'a', 'b', task.newDialogueId()));
    },
    process(msg) { reply(msg, [++this.count, task.getCtx().steps]); }`);
  for (let round = 0; round < 2; round++)
    expect((await alice.ask('p')).Body).toEqual([1, ['ctx', 'load', 'OPTIONS_480']]);
});

test("messages arrive in order, and do not wait for an earlier handler's promise", async () => {
  const { host, alice } = await start(
    `async process(msg) { if (msg.cseq === 1) await ${SLEEP}; else await null; reply(msg); }`,
  );
  const first = alice.start('MESSAGE', 'p');
  for (let cseq = 2; cseq <= 200; cseq++) alice.follow(first, 'MESSAGE', cseq);
  for (let cseq = 2; cseq <= 200; cseq++) await alice.next({ CSeq: cseq });
  host.clock.advance(1000);
  await alice.next({ CSeq: 1 });
});

describe('a failure ends that task alone, with 500 for what it had not answered', () => {
  test.each([
    ['a throw', `throw new Error('oops')`],
    ['a rejection', `return Promise.reject(new Error('oops'))`],
    ['a throw after an await', `return (async () => { await null; throw new Error('oops'); })()`],
    ['a rejection that nothing awaits', `void (async () => { await null; throw new Error('oops'); })()`],
    ['a throw in a timer', `setTimeout(() => { throw new Error('oops'); }, 10)`],
    ['a throw in a microtask', `queueMicrotask(() => { throw new Error('oops'); })`],
  ])('%s', async (_, fault) => {
    const { host, alice, bob } = await start(`process(msg) { if (msg.type !== 'INFO') return reply(msg);\n${fault}; }`);
    const [call, other] = [alice.start('INVITE', 'p'), bob.start('INVITE', 'p')];
    await Promise.all([alice.next({ Code: 200 }), bob.next({ Code: 200 })]);
    alice.follow(call, 'INFO', 2);
    await pass(host, 10);
    await alice.next({ Code: 500, CSeq: 2 });
    await alice.next({ Type: 'BYE' });
    bob.follow(other, 'MESSAGE', 2);
    await bob.next({ Code: 200 });
    const line = await host.logged(/^task failed: plugins\/p\/index.ts:3:\d+: Error: oops$/, {
      tenant: 'default',
      slp: 'p',
    });
    expect(line.dialogue).toContain(call.DialogueID);
    expect(await host.metric('plugin_errors_total', { kind: 'task' })).toBe(1);
  });

  test('but not a rejection that is handled', async () => {
    const { alice } = await start(
      `async process(msg) { const late = Promise.reject(1); await null; reply(msg, await late.catch((n) => n + 1)); }`,
    );
    expect(await alice.ask('p')).toMatchObject({ Code: 200, Body: 2 });
  });
});

test("a stack names the author's own files, lines and columns, and nothing else", async () => {
  const host = await startHost({
    files: {
      'plugins/p/index.ts': `import { check } from './lib/check.ts';\n\nexport const getInstance = () => ({\n  process: () => check(1),\n});`,
      'plugins/p/lib/check.ts': `interface Unused {\n  a: 1;\n}\nexport function check(n: number): void {\n  throw new RangeError('no ' + n);\n}`,
    },
  });
  await (await host.connect('alice')).ask('p');
  const { stack } = await host.logged(/^task failed: plugins\/p\/lib\/check.ts:5:9: RangeError: no 1$/);
  expect(stack.split('\n')).toEqual([
    'RangeError: no 1',
    '    at check (plugins/p/lib/check.ts:5:9)',
    '    at Object.process (plugins/p/index.ts:4:18)',
  ]);
});

test('logs carry tenant, SLP, task and dialogue, across awaits on a promise that another task resolves', async () => {
  const { host, alice, bob } = await start(`
    newSlpCtx: () => ({ gate: Promise.withResolvers() }),
    async process(msg) {
      if (msg.userid === 'bob') task.getCtx().gate.resolve();
      await task.getCtx().gate.promise;
      console.log('console %s', msg.userid);
      task.logError('task %s', msg.userid);
      task.logDebug('hidden');
      reply(msg);
    }`);
  const first = alice.start('MESSAGE', 'p');
  await alice.flush();
  const second = await bob.ask('p');
  for (const [who, task, { DialogueID }] of [
    ['alice', 1, first],
    ['bob', 2, second],
  ]) {
    const fields = { tenant: 'default', slp: 'p', task, dialogue: `${DialogueID}~${task}` };
    await host.logged(new RegExp(`^console ${who}$`), { ...fields, level: 'info' });
    await host.logged(new RegExp(`^task ${who}$`), { ...fields, level: 'error' });
  }
  expect(host.lines.map(({ msg }) => msg)).not.toContain('hidden');
});

test('logDebug shows at level debug', async () => {
  const { host } = await start(`onLoad() { task.logDebug('shown'); }, process() {}`, {}, { log: { level: 'debug' } });
  await host.logged(/^shown$/, { level: 'debug', task: 0 });
});

describe('setFinished', () => {
  test('sends what the task has queued, then ends its sessions and timers', async () => {
    const { host, alice, bob } = await start(`process(msg) {
      task.setFinished();
      setTimeout(() => console.log('too late'), 10);
      reply(msg);
      for (const type of ['MESSAGE', 'INVITE']) sendMsg(jsipMsgReq(type, 'bob', 'a', 'b', task.newDialogueId()));
    }`);
    alice.start('INVITE', 'p');
    await alice.next({ Code: 200 });
    await alice.next({ Type: 'BYE' });
    for (const Type of ['MESSAGE', 'INVITE', 'CANCEL']) await bob.next({ Type });
    host.clock.advance(70_000);
    await host.untilTablesEmpty();
    expect(host.lines.map(({ msg }) => msg)).not.toContain('too late');
  });

  test('a request that was on its way to the finished task gets a task of its own', async () => {
    const { alice } = await start(`process(msg) { reply(msg, msg.cseq); task.setFinished(); }`);
    const first = alice.start('MESSAGE', 'p');
    for (let cseq = 2; cseq <= 20; cseq++) alice.send({ ...first, CSeq: cseq });
    const bodies = [];
    while (bodies.length < 20) bodies.push((await alice.next({ Code: 200 })).Body);
    expect(new Set(bodies).size).toBe(20);
  });
});

test('a task with no dialogue, relid or timer is reclaimed without setFinished', async () => {
  const { host, alice } = await start(`process(msg) {
    reply(msg);
    task.newDialogueId();
    if (msg.body === 'timer') setTimeout(() => {}, 1000);
    if (msg.body === 'relid') task.newRelId();
  }`);
  for (const body of ['nothing', 'timer', 'relid']) await alice.ask('p', body);
  await host.untilMetric('tasks_ended_total', {}, 1);
  expect(await host.metric('tasks')).toBe(2);
  host.clock.advance(1000);
  await host.untilMetric('tasks', {}, 1);
});

test('many slow handlers in one batch do not add up to the turn time', async () => {
  const { alice } = await start(`process(msg) { for (const end = Date.now() + 15; Date.now() < end; ); reply(msg); }`);
  for (let count = 0; count < 100; count++) alice.start('MESSAGE', 'p');
  for (let count = 0; count < 100; count++) await alice.next({ Code: 200 });
});

test('plugins share no globals', async () => {
  const host = await startHost({
    plugins: {
      a: answering(`(globalThis.mark = Object.prototype.mark = 1)`),
      b: answering(`String(globalThis.mark ?? {}.mark)`),
    },
  });
  const alice = await host.connect('alice');
  expect([(await alice.ask('a')).Body, (await alice.ask('b')).Body]).toEqual([1, 'undefined']);
});
