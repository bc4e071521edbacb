import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { SOON, startCluster, untilUp } from '../support/cluster.ts';
import { answering, Root, slp } from '../support/root.ts';

const P = '/slphost/v1/tenants/default/plugins/p';

/** Answers with an id of its isolate, and how many requests with that `To` this has had. */
const tally = {
  'plugins/tally/plugin.json': '{ "partitionBy": "To" }',
  'plugins/tally/index.ts': slp(`newSlpCtx: () => ({ id: crypto.randomUUID(), seen: new Map() }), process(msg) {
    const { id, seen } = task.getCtx();
    reply(msg, [id, seen.set(msg.to, (seen.get(msg.to) ?? 0) + 1).get(msg.to)]);
  }`),
};
const ROOMS = Array.from({ length: 40 }, (_, n) => `room${n}@x`);

/** All at once. For each room, the isolate that has answered and its count. */
async function visit(party) {
  const ids = ROOMS.map((To) => party.start('MESSAGE', 'tally', { To }).DialogueID);
  await expect.poll(() => party.inbox.length).toBe(ids.length);
  const answers = party.inbox.splice(0);
  return ids.map((id) => answers.find(({ DialogueID }) => DialogueID === id)).map(({ Body, Code }) => Body ?? [Code]);
}
const isolatesOf = (answers) => answers.map(([id]) => id);

describe('partitions', () => {
  test('each has one node, from wherever it is first asked for, and keeps it when another joins', async () => {
    const { nodes, add } = await startCluster({ files: tally });
    const parties = await Promise.all(nodes.map((node) => node.connect(`${node.name}@x`)));
    const [first, ...others] = await Promise.all(parties.map(visit));
    for (const other of others) expect(isolatesOf(other)).toEqual(isolatesOf(first));
    expect(new Set(isolatesOf(first)).size).toBe(3);

    const late = await add();
    await untilUp(...nodes, late);
    expect(await visit(await late.connect('late@x'))).toEqual(isolatesOf(first).map((id) => [id, 4]));
  });

  test('those of a node that dies move, and the others stay', async () => {
    const { nodes } = await startCluster({ files: tally, cluster: SOON });
    const alice = await nodes[0].connect('alice@x');
    const before = await visit(alice);
    await nodes[2].kill();
    await nodes[0].logged(/^node c is lost/);
    const after = await visit(alice);
    const living = new Set(isolatesOf(after));
    expect(living.size).toBe(2);
    expect(after).toEqual(before.map(([id]) => (living.has(id) ? [id, 2] : [expect.any(String), 1])));
  });

  test('chatroom has one room for members on every node, and its API finds that from each', async () => {
    const { nodes } = await startCluster({ shipped: ['chatroom'] });
    const members = await Promise.all(nodes.map((node) => node.connect(`${node.name}@x`)));
    for (const To of ['one@x', 'two@x', 'three@x']) {
      const headers = ({ id }) => ({ To, 'P-Asserted-Identity': id });
      for (const member of members) {
        member.start('SUBSCRIBE', 'chatroom', { ...headers(member), Expire: 60 });
        await member.next({ Code: 200 });
      }
      for (const Body of [1, 2, 3]) members[0].start('MESSAGE', 'chatroom', { ...headers(members[0]), Body });
      for (const Body of [1, 2, 3]) {
        await members[0].next({ Code: 200 });
        for (const member of members.slice(1)) member.answer(await member.next({ To, Body }), 200);
      }
      for (const node of nodes)
        expect(await node.json(`/chatroom/v1/rooms/${To}`)).toMatchObject({ members: ['a@x', 'b@x', 'c@x'] });
    }
  });
});

describe('a change through the API', () => {
  function folderSaying(text) {
    const folder = new Root({ files: { 'index.ts': answering(JSON.stringify(text)) } });
    onTestFinished(() => folder.remove());
    return folder.path;
  }
  const deploy = (node, text, ...more) => node.command('deploy', folderSaying(text), '--name', 'p', ...more);
  const says = async (node, slp = 'p') => {
    const { Body, Code } = await (node.party ??= await node.connect(`${node.name}@x`)).ask(slp);
    return Body ?? Code;
  };
  const allSay = (nodes, text, slp) => Promise.all(nodes.map((node) => expect.poll(() => says(node, slp)).toBe(text)));
  const allHave = (nodes, status) =>
    Promise.all(nodes.map((node) => expect.poll(() => node.json(P)).toMatchObject(status)));

  test('reaches every node from any, and one that joins later: uploads, rollbacks, trials, names and deletions', async () => {
    const { nodes, add } = await startCluster({ shipped: [] });
    const [a, b, c] = nodes;
    expect(await deploy(a, 'one')).toMatchObject({ code: 0 });
    await allSay(nodes, 'one');
    const call = c.party.start('INVITE', 'p');
    await c.party.next({ Body: 'one' });
    expect(await deploy(b, 'two')).toMatchObject({ stdout: /version 2 is live/ });
    await allSay(nodes, 'two');
    c.party.follow(call, 'INFO', 2);
    await c.party.next({ Body: 'one' });
    expect(await c.command('rollback', 'p')).toMatchObject({ stdout: /version 1 is live/ });
    await allSay(nodes, 'one');
    await deploy(a, 'three', '--percent', '50');
    await b.api('/slpm/v1/alias?file=p', { method: 'POST' });

    // It has a folder of its own for that plugin, which must not be lost.
    const late = await add({ plugins: { p: answering(`'its own'`) } });
    const all = [...nodes, late];
    expect(await late.json(P)).toMatchObject({ version: 1, trial: { version: 3, percent: 50 } });
    await allHave(all, { version: 1, trial: { version: 3, percent: 50 } });
    const kept = readdirSync(late.root.at('plugins')).find((name) => name.startsWith('.p.kept-'));
    expect(readFileSync(late.root.at(`plugins/${kept}/index.ts`), 'utf8')).toContain('its own');
    expect(await late.command('rollback', 'p', '--to', '2')).toMatchObject({ code: 0 });
    await allHave(all, { version: 2, pinned: true });
    await allSay(all, 'two', 'alias');

    await a.api(P, { method: 'DELETE' });
    await allSay(all, 404);
    expect(all.map(({ root }) => existsSync(root.at('plugins/p')))).toEqual(all.map(() => false));
  });

  test('is made whole or not at all: one of two at once stands, and without NATS there is none', async () => {
    const { nats, nodes } = await startCluster({ shipped: [] });
    const outcomes = await Promise.all(nodes.map((node) => deploy(node, node.name)));
    for (const { code, stderr } of outcomes) if (code !== 0) expect(stderr).toMatch(/another node has changed it/);
    await expect.poll(async () => new Set(await Promise.all(nodes.map((node) => says(node)))).size).toBe(1);
    await deploy(nodes[0], 'settled');
    await allSay(nodes, 'settled');

    await nats.kill();
    await nodes[0].untilMetric('cluster_jetstream_up', {}, 0);
    expect(await deploy(nodes[0], 'lost')).toMatchObject({
      code: 1,
      stderr: /nothing has been changed.*NATS cannot be reached/,
    });
    await nats.start();
    await untilUp(...nodes);
    await allSay(nodes, 'settled');
    await deploy(nodes[1], 'again');
    await allSay(nodes, 'again');
  });

  test('from before the cluster, a name, is not lost; and only so many deletions are remembered', async () => {
    const { nodes, add } = await startCluster({ count: 1, config: { limits: { plugins: 3 } } });
    const names = { format: 1, names: [{ tenant: 'default', kind: 'slp', name: 'old', plugin: 'echo' }] };
    await add({ files: { 'data/names.json': JSON.stringify(names) } });
    await expect
      .poll(async () =>
        (await nodes[0].json('/slpm/v1/slps', { headers: { Accept: 'application/json' } })).slps.map(({ slp }) => slp),
      )
      .toContain('old');

    for (const name of ['p1', 'p2', 'p3', 'p4']) {
      await nodes[0].command('deploy', folderSaying(name), '--name', name);
      await nodes[0].api(P.replace(/p$/, name), { method: 'DELETE' });
    }
    const late = await add({ shipped: [], plugins: { p1: answering(`'own'`), p2: answering(`'own'`) } });
    expect([await says(late, 'p1'), await says(late, 'p2')]).toEqual(['own', 404]);
  });

  test('that a node cannot take up leaves its old version running, and shows', async () => {
    const { nodes } = await startCluster({ count: 2, shipped: [] });
    await deploy(nodes[0], 'old');
    await allSay(nodes, 'old');
    nodes[0].root.write('conf/p/word.txt', 'new');
    const folder = new Root({ files: { 'index.ts': `${answering('word')} const word = readFile('word.txt');` } });
    onTestFinished(() => folder.remove());
    expect(await nodes[0].command('deploy', folder.path, '--name', 'p')).toMatchObject({ code: 0 });
    await expect
      .poll(() => nodes[0].command('status', '--nodes'))
      .toMatchObject({ code: 1, stdout: /b is not in step with the others in default\/p/ });
    expect(await says(nodes[1])).toBe('old');
    nodes[1].root.write('conf/p/word.txt', 'new');
    await allSay(nodes, 'new');
    await nodes[1].untilMetric('cluster_plugins_behind', {}, 0);
  });
});

test("a tenant's limit on sessions holds for all nodes together", async () => {
  const { nodes } = await startCluster({ plugins: { p: answering(`'sdp'`) }, config: { limits: { sessions: 4 } } });
  const parties = await Promise.all(nodes.map((node) => node.connect(`${node.name}@x`)));
  const told = (total) =>
    Promise.all(
      nodes.map((node) =>
        expect
          .poll(async () =>
            (await node.json('/slphost/v1/cluster')).nodes.reduce((sum, { sessions }) => sum + sessions, 0),
          )
          .toBe(total),
      ),
    );
  const calls = [0, 0, 1, 2].map((at) => parties[at].start('INVITE', 'p'));
  for (const at of [0, 0, 1, 2]) await parties[at].next({ Code: 200 });
  await told(4);
  for (const party of parties) {
    party.start('INVITE', 'p');
    await party.next({ Code: 503, Reason: /sessions/ });
  }
  parties[0].follow(calls[0], 'BYE', 2);
  await told(3);
  parties[2].start('INVITE', 'p');
  await parties[2].next({ Code: 200 });
});
