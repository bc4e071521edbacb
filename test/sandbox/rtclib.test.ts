import { describe, expect, test } from 'vitest';
import { conversations } from '../support/puppet.ts';

const stage = conversations({
  config: { realm: 'home.test' },
  files: {
    'conf/puppet/menu.json': '{"a":1}',
    'conf/puppet/deep/utf16.txt': Buffer.from('\ufeffgrüß', 'utf16le'),
    'conf/puppet/latin1.txt': Buffer.from('ok\ngrüß', 'latin1'),
    'plugins/puppet/conf/menu.json': 'overridden',
    'plugins/puppet/conf/default.txt': '\ufeffshipped',
    'conf/other/secret.txt': 'secret',
  },
});
const { plugin } = stage;

describe('Jsip', () => {
  test('has the fields of the message', async () => {
    const { DialogueID } = stage.alice.start('INVITE', 'puppet', { CSeq: 7, Body: 'sdp', N: 5, F: 1.5, S: 'text' });
    const fields = await plugin(
      `((m) => [m.type, m.code, m.requestUri, m.from, m.to, m.cseq, m.router, m.body, m.userid, m.rawMsg.DialogueID, m.session, m.transaction.request === m])(last('INVITE'))`,
    );
    const session = {
      dialogueId: expect.stringContaining(DialogueID),
      direction: 'incoming',
      state: 'early',
      requestUri: stage.alice.id,
      from: 'bob@x',
      to: stage.alice.id,
    };
    expect(fields).toEqual([
      'INVITE',
      0,
      'bob@x',
      stage.alice.id,
      'bob@x',
      7,
      ['host.test;type=puppet'],
      'sdp',
      stage.alice.id,
      DialogueID,
      session,
      true,
    ]);
    expect(
      await plugin(
        `((m) => [m.getInt('N'), m.getString('S'), ...[m.getInt('F'), m.getInt('S'), m.getString('N'), m.getString('none'), m.getString('toString')].map(String)])(last('INVITE'))`,
      ),
    ).toEqual([5, 'text', ...Array(5).fill('undefined')]);
    expect(await plugin(`last('INVITE').abstract()`)).toMatch(/^INVITE bob@x From: \S+ To: bob@x CSeq: 7 DialogueID: /);
    expect(await plugin(`last('INVITE').detail()`)).toMatch(/^INVITE {.*"Body":"sdp"/);
    expect(
      await plugin(`[answer('INVITE', 200).name(), last('INVITE').transaction.code, last('INVITE').session.state]`),
    ).toEqual(['INVITE_200', 200, 'established']);
  });

  test('what is set goes on the wire', async () => {
    stage.alice.start('MESSAGE', 'puppet');
    await plugin(
      `((r) => [r.setInt('N', 3), r.setString('S', 's'), r.setString('Gone', 's'), r.delHeader('Gone'), r.code = 486, r.body = { a: 1 }, send(r)])(jsipMsgRes(last('MESSAGE'), 200))`,
    );
    const response = await stage.alice.next({ Code: 486, Desc: 'Busy Here', N: 3, S: 's', Body: { a: 1 } });
    expect(response).not.toHaveProperty('Gone');
  });

  test('a clone shares nothing with its original', async () => {
    stage.alice.start('MESSAGE', 'puppet', { Body: { list: [1] } });
    expect(
      await plugin(
        `((m, c) => [c.body.list.push(2), c.router.shift(), c.from = 'z', m.body, m.router.length, c.dialogueId].slice(3))(last('MESSAGE'), jsipMsgClone(last('MESSAGE'), 'other'))`,
      ),
    ).toEqual([{ list: [1] }, 1, 'other']);
  });
});

test.each([
  [`call('INVITE', '')`, 'Request-URI "" is not a URI'],
  [`call('MESSAGE', 'a@x', { Router: 'a b' })`, 'Router "a b" is not a URI'],
  [`call('DANCE', 'a@x')`, 'Type must be'],
  [`call('MESSAGE', 'a@x', { Expire: 'soon' })`, 'Expire must be'],
  [`call('MESSAGE', 'a@x', { Body: ((a) => (a.push(a), a))([]) })`, 'Body is circular'],
  [`send(jsipMsgRes(jsipMsgReq('INFO', 'a', 'b', 'c', 'd'), 700))`, 'Code must be'],
  [`sendMsg({ type: 'MESSAGE' })`, 'sendMsg takes a message'],
  [`jsipMsgBye(undefined)`, 'BYE needs a session'],
  [`parseJsipUri('a b')`, 'is not a URI'],
])('%s throws, and says why', async (code, why) => {
  await expect(plugin(code)).rejects.toThrow(why);
});

test("a dialogue's entry gets its messages in place of process", async () => {
  await plugin(
    `send(jsipMsgReq('MESSAGE', 'nobody', 'a', 'b', state.load.newDialogueId((msg) => (state.entry = msg.name()))))`,
  );
  expect([await plugin('state.entry'), await stage.pluginGot()]).toEqual(['MESSAGE_480', []]);
});

test('realm, fullPath and parseJsipUri', async () => {
  expect(
    await plugin(`[realm(), fullPath('conf/./a/../b'), fullPath('/etc'), parseJsipUri('room:8@x;type=chat').paras]`),
  ).toEqual(['home.test', stage.host.root.at('conf/b'), '/etc', { type: 'chat' }]);
});

describe('readFile', () => {
  test("reads the plugin's conf, by any of its names, over the defaults that it ships", async () => {
    const paths = `'menu.json', 'conf/puppet/menu.json', fullPath('conf/puppet/menu.json'), 'deep/utf16.txt', 'default.txt'`;
    expect(await plugin(`[${paths}].map((path) => readFile(path))`)).toEqual([
      '{"a":1}',
      '{"a":1}',
      '{"a":1}',
      'grüß',
      'shipped',
    ]);
    await expect(plugin(`readFile('latin1.txt')`)).rejects.toThrow('line 2 is not UTF-8');
  });

  test.each([
    'conf/other/secret.txt',
    '../other/secret.txt',
    'conf/puppet/../other/secret.txt',
    '/etc/passwd',
    'constructor',
  ])('and not %s', async (path) => {
    await expect(plugin(`readFile('${path}')`)).rejects.toThrow('no such file');
  });
});

describe('globals', () => {
  test.each([
    [
      `((u) => [u.hostname, u.pathname, u.searchParams.get('q')])(new URL('../b?q=é 1', 'https://Bücher.test/a/c/'))`,
      ['xn--bcher-kva.test', '/a/b', 'é 1'],
    ],
    [`String(new URLSearchParams({ a: '1 2', b: '&' }))`, 'a=1+2&b=%26'],
    [`[...new TextEncoder().encode('é😀')]`, [195, 169, 240, 159, 152, 128]],
    [
      `[new TextDecoder().decode(new Uint8Array([195, 169, 255])), new TextDecoder('latin1').decode(new Uint8Array([233]))]`,
      ['é\ufffd', 'é'],
    ],
    [
      `((a) => (a.self = a, ((b) => [b !== a, b.self === b, b.map.get(1).getTime()])(structuredClone(a))))({ map: new Map([[1, new Date(5)]]) })`,
      [true, true, 5],
    ],
    [
      `((c, heard) => (c.signal.addEventListener('abort', () => heard.push(c.signal.reason.name)), c.abort(), c.abort(), [c.signal.aborted, heard]))(new AbortController(), [])`,
      [true, ['AbortError']],
    ],
    [`AbortSignal.any([new AbortController().signal, AbortSignal.abort('why')]).reason`, 'why'],
    [`crypto.randomUUID()`, expect.stringMatching(/^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/)],
    [`new Set(crypto.getRandomValues(new Uint32Array(8))).size`, 8],
    [
      `[Promise.name, Promise.resolve() instanceof Promise, new Uint8Array(2).buffer instanceof ArrayBuffer]`,
      ['Promise', true, true],
    ],
  ])('%s', async (code, value) => {
    expect(await plugin(code)).toEqual(value);
  });

  test('nothing of Node or of the host is there, nor what escapes the memory limit', async () => {
    const names = [
      'process',
      'require',
      'Buffer',
      'WebAssembly',
      'SharedArrayBuffer',
      'Atomics',
      'FinalizationRegistry',
      '__slphostDefine',
    ];
    expect(await plugin(`${JSON.stringify(names)}.filter((name) => name in globalThis)`)).toEqual([]);
    for (const constructor of ['ArrayBuffer', '(new Uint8Array(1).buffer.constructor)']) {
      await expect(plugin(`new ${constructor}(1, { maxByteLength: 2 ** 30 })`)).rejects.toThrow('resizable');
    }
  });

  test('timers and Date follow the clock', async () => {
    const start = await plugin(
      `(state.ticks = [], setTimeout((x) => state.ticks.push(x), 2500, 'once'), clearTimeout(setTimeout(() => state.ticks.push('never'), 1)), state.every = setInterval(() => state.ticks.push('tick'), 1000), Date.now())`,
    );
    for (let second = 0; second < 3; second++) await stage.wait(1);
    await plugin(`clearInterval(state.every)`);
    await stage.wait(3600);
    expect(await plugin('state.ticks')).toEqual(['tick', 'tick', 'once', 'tick']);
    expect(await plugin('new Date().getTime()')).toBeGreaterThanOrEqual(start + 3_603_000);
  });
});

test('logs are formatted printf style', async () => {
  await plugin(
    `state.load.logInfo('%s %d %.2f %x %j %v 100%% %s', 'a', 1, 2, 255, 'q', new Map([[1, 2]]), null, 'extra')`,
  );
  await plugin(`console.warn(((a) => ((a.a = a), a))({ n: 1n }), '%s')`);
  await stage.host.logged(/^a 1 2.00 ff "q" \[\[1,2\]\] 100% null extra$/, { level: 'info' });
  await stage.host.logged(/^{"n":"1","a":"\[circular\]"} %s$/, { level: 'warn' });
});
