import { execFile } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import ts from 'typescript';
import { expect, test } from 'vitest';
import layers from '../../.dependency-cruiser.js';
import { parseConfig } from '../../src/config/load.ts';
import { BIN } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { killRunner } from '../support/neighbours.ts';
import { PROJECT } from '../support/root.ts';
import { webServer } from '../support/web.ts';

const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync(join(PROJECT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (page) => readFileSync(join(PROJECT, page), 'utf8');
const blocks = (language, pages = PAGES) =>
  pages.flatMap((page) =>
    [...read(page).matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'gms'))].map(([, text]) => text),
  );
/** Each example begins with a comment that names its file. */
const examples = Object.fromEntries(
  ['ts', 'js', 'featurescript', 'profile']
    .flatMap((language) => blocks(language))
    .map((source) => [/ (.*)/.exec(source)[1], source]),
);
const SOURCES = Object.keys(examples).filter((path) => path.endsWith('.ts'));

test('the example plugins do what the text says', async () => {
  const web = await webServer(({ url }, response) =>
    response.end(url.startsWith('/today') ? '<degrees>7</degrees>' : 'Alice'),
  );
  const host = await startHost({
    shipped: ['call-services'],
    config: { egress: [web.origin], tenants: { default: { secrets: { DIRECTORY_KEY: 'key' } } } },
    files: {
      ...examples,
      'conf/tickets/greeting.txt': 'Ticket\r\n',
      'conf/lookup/url.txt': web.origin,
      'conf/weather/url.txt': web.origin,
    },
  });
  const [alice, bob] = [await host.connect('alice@x'), await host.connect('bob@x')];
  expect(await host.metric('plugin_up')).toBe(SOURCES.length + 1);
  expect((await alice.ask('hello')).Body).toBe('hello, alice@x');

  alice.start('MESSAGE', 'courier', { Body: 'parcel' });
  bob.answer(await bob.next({ From: 'alice@x', Body: 'parcel' }), 202);
  await alice.next({ Code: 202 });

  expect([(await alice.ask('lookup')).Body, (await alice.ask('lookup')).Body]).toEqual(['Alice', 'Alice']);
  expect(web.requests).toMatchObject([{ url: '/names/alice%40x', headers: { authorization: 'Bearer key' } }]);

  expect(await (await host.api('/weather/v1/Oslo')).json()).toMatchObject({ degrees: 7 });
  alice.start('INVITE', 'barring', { 'Request-URI': 'tel:+19005550100' });
  await alice.next({ Code: 403 });
  const voicemail = await host.connect('voicemail@x');
  alice.start('INVITE', 'forward');
  bob.answer(await bob.next(), 486);
  await voicemail.next({ Type: 'INVITE' });

  await bob.next({ Type: 'ACK' });
  const { a } = await alice.call(bob, 'no-outside');
  alice.follow(a, 'REFER', 3, { 'Refer-To': 'tel:+19005550100' });
  await alice.next({ Code: 403 });
  alice.start('SUBSCRIBE', 'clock', { Event: 'minute' });
  await alice.next({ Code: 200 });
  alice.answer(await alice.next({ Type: 'NOTIFY', Body: /^\d{4}-/ }), 200);

  const carol = await host.connect('carol@x');
  const invite = alice.start('INVITE', 'last-word', { 'Request-URI': 'carol@x' });
  const ringing = await carol.next({ 'X-Via': 'last-word;note="a, b"' });
  alice.follow(invite, 'CANCEL', 2);
  await Promise.all([alice.next({ Code: 200, CSeq: 2 }), carol.next({ Type: 'CANCEL' })]);
  carol.answer(ringing, 487, { Reason: 'as you wish' });
  await alice.next({ Code: 487, Reason: 'as you wish' });

  await host.api('/notes/v1/first', { method: 'POST', body: 'hello' });
  expect(read('docs/http-apis.md')).toContain(await (await host.api('/notes/v1/first')).text());

  expect((await alice.ask('tickets')).Body).toBe('Ticket 1');
  await host.deploy('tickets', 'Number', 'conf/tickets/greeting.txt');
  expect((await alice.ask('tickets')).Body).toBe('Number 2');
});

test('the prepaid example ends its call on time, in a new instance', async () => {
  const [manifest] = blocks('json', ['docs/calls.md']);
  const host = await startHost({
    plugins: { prepaid: examples['plugins/prepaid/index.ts'] },
    files: { 'plugins/prepaid/plugin.json': manifest },
  });
  const [alice, bob] = [await host.connect('alice@x'), await host.connect('bob@x')];
  await alice.call(bob, 'prepaid');
  await host.advance(20_000);
  await killRunner(host);
  await host.untilMetric('calls_offered_total', {}, 1);
  await host.advance(30_000);
  expect([alice.inbox, bob.inbox]).toEqual([[], []]);
  await host.advance(10_000);
  await Promise.all([alice.next({ Type: 'BYE' }), bob.next({ Type: 'BYE' })]);
});

test('they pass a strict check against the types that an author gets', async () => {
  const { root } = await startHost({ files: examples });
  const program = ts.createProgram(
    SOURCES.map((path) => root.at(path)),
    {
      strict: true,
      types: [],
      module: ts.ModuleKind.Preserve,
      paths: Object.fromEntries(
        Object.entries(JSON.parse(read('package.json')).exports).map(([name, { types = '' }]) => [
          `slphost${name.slice(1)}`,
          [join(PROJECT, types)],
        ]),
      ),
    },
  );
  expect(ts.getPreEmitDiagnostics(program).map(({ messageText }) => messageText)).toEqual([]);
});

test("the README's first try: editing echo changes the next answer", async () => {
  const host = await startHost({ shipped: ['echo'] });
  const [, ...words] = /^node scripts\/send.*/m.exec(read('README.md'))[0].split(' ');
  const send = async () =>
    JSON.parse((await promisify(execFile)(process.execPath, [...words, host.urls.rtc], { cwd: PROJECT })).stdout).Body;
  expect(await send()).toBe('hello');
  await host.deploy(
    'echo',
    read('plugins/echo/index.ts').replace('response.body = msg.body', `response.body = 'changed'`),
  );
  expect(await send()).toBe('changed');
});

test('the example messages get the answers that they should', async () => {
  const host = await startHost({ shipped: ['echo', 'b2bua', 'chatroom'] });
  const [alice, bob] = [await host.connect('alice@x'), await host.connect('bob@x')];
  const [message, response] = blocks('json', ['docs/protocol.md']);
  alice.send(message);
  expect(await alice.next()).toEqual(JSON.parse(response));
  for (const request of blocks('json', ['docs/plugins.md'])) alice.send(request);
  await Promise.all([bob.next({ Type: 'INVITE' }), alice.next({ Code: 200, DialogueID: 'd2' })]);
});

test('the example test passes, and so do the example client and script', async () => {
  const [script] = blocks('json', ['docs/testing.md']);
  const host = await startHost({ shipped: ['echo', 'b2bua'], files: { ...examples, script } });
  const node = (...words) => promisify(execFile)(process.execPath, words, { cwd: host.root.path });
  host.root.write('node_modules/.keep', '');
  symlinkSync(PROJECT, host.root.at('node_modules/slphost'));
  expect((await node('--test', 'plugins/lookup/index.test.mjs')).stdout).toMatch(/pass 1\n/);
  expect((await node('call.mjs', host.urls.rtc)).stdout).toBe("200 hello\nbob's SDP\n");

  const alice = await host.connect('alice@x');
  const played = node(BIN, 'play', 'script', '--url', host.urls.rtc);
  await expect.poll(async () => (await alice.ask('b2bua')).Code).toBe(200);
  expect((await played).stdout).toMatch(/^ok {2}script$/m);
});

test.each(blocks('yaml'))('example configuration %# is valid', (text) => {
  expect(parseConfig(text)).not.toEqual(parseConfig(''));
});

test('every key is documented, with its real default', () => {
  const defaults = parseConfig('');
  const tables = read('docs/configuration.md').split('## Tenants')[0] + read('docs/limits.md');
  const rows = [...tables.matchAll(/^\| `([\w.]+)` +\| `([^`]+)` /gm)];
  for (const [, key, value] of rows) {
    const text = key.split('.').reduceRight((inner, name) => `{ ${name}: ${inner} }`, value);
    expect(parseConfig(text), key).toEqual(defaults);
  }
  const leaves = (value, path) =>
    value?.constructor === Object && !('port' in value) && Object.keys(value).length > 0
      ? Object.entries(value).flatMap(([name, inner]) => leaves(inner, [...path, name]))
      : [path.join('.')];
  expect(rows.map(([, key]) => key).sort()).toEqual(leaves(defaults, []).sort());
});

test('every series of a host on its own is documented', async () => {
  const served = [...(await (await startHost()).scrape()).matchAll(/^# TYPE (slphost_\w+)/gm)].map(([, name]) => name);
  expect(
    [...read('docs/metrics.md').matchAll(/^\| `(slphost_(?!cluster)\w+)`/gm)].map(([, name]) => name).sort(),
  ).toEqual(served.sort());
});

/** The anchors that GitHub gives a page's headings. */
const anchorsOf = (page) =>
  [...read(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replaceAll(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

test.each(PAGES)('the links in %s lead somewhere', (page) => {
  const leadsSomewhere = (link) => {
    const [file, anchor] = link.split('#');
    const target = file ? join(dirname(page), file) : page;
    return existsSync(join(PROJECT, target)) && (!anchor || anchorsOf(target).includes(anchor));
  };
  const links = [...read(page).matchAll(/\]\((?!http)([^)]+)/g)].map(([, link]) => link);
  expect(links.filter((link) => !leadsSomewhere(link))).toEqual([]);
});

test.each(PAGES)('the source paths in %s exist', (page) => {
  const paths = [...read(page).matchAll(/`((?:src|sandbox|test|scripts|bench)\/[\w./-]*)`/g)].map(([, path]) => path);
  expect(paths.filter((path) => !existsSync(join(PROJECT, path)))).toEqual([]);
});

test('the architecture page lists the layers in the order that is enforced', () => {
  const enforced = layers.forbidden
    .filter(({ name }) => name.endsWith('one-way'))
    .map(({ from }) => from.path.replaceAll(/[\\^]|\/$/g, ''));
  const listed = [...read('docs/architecture.md').matchAll(/^\| `((?:src|sandbox)\/.*?)`/gm)].map(([, path]) => path);
  expect(listed).toEqual(enforced);
});

test('the README lists every page', () => {
  expect(PAGES.slice(1).filter((page) => !read('README.md').includes(`](${page})`))).toEqual([]);
});
