import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { loadConfig, parseConfig } from '../../src/config/load.ts';
import { keepFixedKeys } from '../../src/config/reload.ts';
import { settingsOf } from '../../src/tenants/settings.ts';
import { PROJECT, Root } from '../support/root.ts';

const TEXT = 'realm: bücher.test  \njsip:\n  transTimer: 1.5 s\nlimits: { memory: 64MiB }\n';

async function load(content) {
  const root = new Root({ files: content === undefined ? {} : { 'conf/slphost.yaml': content } });
  onTestFinished(() => root.remove());
  return loadConfig(root.path);
}

test.each([
  ['plain', TEXT],
  ['no-break spaces', TEXT.replace(/^ +|(?<=^ *\w+:) /gm, (spaces) => '\u00a0'.repeat(spaces.length))],
  ['a BOM', `\ufeff${TEXT}`],
  ['CRLF', TEXT.replaceAll('\n', '\r\n')],
  ['CR', TEXT.replaceAll('\n', '\r')],
  ['UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
  ['UTF-16 with no mark', Buffer.from(TEXT, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le').swap16()],
])('%s', async (_, content) => {
  expect(await load(content)).toMatchObject({
    realm: 'bücher.test',
    jsip: { transTimer: 1500, prTimer: 60_000 },
    limits: { memory: 2 ** 26 },
  });
});

test.each([undefined, '', '# nothing\n', 'jsip:\n  # transTimer: 1s\n'])('%j gives the defaults', async (content) => {
  expect(await load(content)).toMatchObject({
    realm: 'localhost',
    rtc: { listen: { host: '127.0.0.1', port: 8080 } },
    jsip: { transTimer: 5000 },
  });
});

test('the file that ships says what the defaults are', () => {
  expect(parseConfig(readFileSync(join(PROJECT, 'conf/slphost.yaml'), 'utf8'))).toEqual(parseConfig(''));
});

test.each([
  ['realm: a\njsip:\n  transtimer: 5s', ':3: unknown key jsip.transtimer; did you mean transTimer?'],
  ['cluster: { servers: [] }', ':1: cluster.servers must have a server'],
  [
    'cluster: { servers: [http://a] }',
    ':1: cluster.servers.0 must be the address of a NATS server, such as nats://127.0.0.1:4222 or tls://nats.example:4222',
  ],
  [
    'cluster: { servers: ["nats://me:secret@a"] }',
    ':1: cluster.servers.0 must hold no user or password: write them as cluster.user and cluster.password',
  ],
  [
    'cluster: { servers: [localhost], name: "a.*" }',
    ':1: cluster.name must be up to 64 letters, digits, - and _, beginning with a letter or a digit',
  ],
  ['cluster: { servers: [localhost], user: me }', ':1: cluster must have both user and password, or neither'],
  [
    'cluster: { servers: [nats.example] }',
    ':1: cluster.servers has nats.example, which others can reach, with no authentication: set cluster.user, token, credentials or tls.cert, or write auth: none',
  ],
  ['cluster: { server: [localhost] }', ':1: unknown key cluster.server; did you mean servers?'],
  ['relm: a', ':1: unknown key relm; did you mean realm?'],
  ['reload: { colour: red }', ':1: unknown key reload.colour; the keys here are poll'],
  ['jsip: { prTimer: 60 }', ':1: jsip.prTimer must be a time with its unit, such as 500ms, 5s, 10m or 1h'],
  ['limits:\n  memory: 1MiB', ':2: limits.memory must be from 8MiB to 1024GiB'],
  ['limits: { tasks: many }', ':1: limits.tasks must be a whole number from 1 to 1000000000'],
  ['rtc: { listen: 8080 }', ':1: rtc.listen must be host:port, such as 127.0.0.1:8080 or "[::1]:8080"'],
  [
    'jsip:\n  servers:\n    - a:1\n    - b',
    ':4: jsip.servers.1 must be host:port, such as 127.0.0.1:8080 or "[::1]:8080"',
  ],
  [
    'rtc:\n  listen: 0.0.0.0:8080',
    ':2: rtc.listen is 0.0.0.0:8080, which others can reach, with no authentication: set auth.jwt or auth.authUrl, or write auth: none',
  ],
  [
    'api: { listen: "[::]:1" }\nauth: { authUrl: http://a.test }',
    ':1: api.listen is [::]:1, which others can reach, with no authentication: set auth.operatorToken, or write auth: none',
  ],
  ['auth: off', ':1: auth must be none, or a section with keys under it'],
  ['auth: { authurl: x }', ':1: unknown key auth.authurl; did you mean authUrl?'],
  ['auth: { jwt: { issuer: a } }', ':1: auth.jwt must have either secret or jwks'],
  ['auth: { jwt: { secret: short } }', ':1: auth.jwt.secret must be at least 32 characters long'],
  ['auth: { operatorToken: *s3cret }', ': Unresolved alias (the anchor must be set before the alias)'],
  [
    'auth: { scrapeToken: { env: NO_SUCH_THING } }',
    ':1: auth.scrapeToken cannot be read: the environment variable NO_SUCH_THING is not set',
  ],
  [
    'auth: { operatorToken: a123456789012345 }\ntenants: { a: { secrets: { K: a123456789012345 } } }',
    ':1: auth.operatorToken must differ from tenants.a.secrets.K',
  ],
  [
    'tenants:\n  a: { domains: [x] }\n  b: { domains: [X] }',
    ':3: tenants.b.domains has X, which belongs to the tenant a',
  ],
  [
    'tenants: { a: { domains: [localhost] } }',
    ':1: tenants.a.domains has localhost, which belongs to the tenant default',
  ],
  ['tenants: { a: { grants: { users: [b] } } }', ':1: tenants.a.grants.users names b, which is no tenant'],
  [
    'tenants: { "a b": {} }',
    ':1: tenants.a b must be up to 64 letters, digits, - and _, beginning with a letter or a digit',
  ],
  ['limits: { cpuShare: 0.5 }', ':1: limits.cpuShare must be auto, or a share of one core from 1%, such as 50%'],
  [
    'egress: [https://a.test/v1]',
    ':1: egress.0 must be an origin, with no path or wildcard, such as https://api.example.com',
  ],
  ['rtc: on', ':1: rtc must be a section with keys under it'],
  ['just text', ':1: the file must be a section with keys under it'],
  ['realm: a\nrealm: b', ':2: Map keys must be unique'],
  ['jsip:\n\ttransTimer: 1s', ':2: Tabs are not allowed as indentation'],
  [Buffer.from('\nrealm: é', 'latin1'), ': line 2 is not UTF-8; save the file as UTF-8'],
])('%j is refused in one line', async (content, message) => {
  const error = await load(content).catch((thrown) => thrown);
  expect(error.message.split('slphost.yaml')[1]).toBe(message);
});

test.each(['auth: none', 'auth: { authUrl: http://a.test, scrapeToken: a123456789012345 }'])(
  'with %j, others may reach the ports',
  async (auth) => {
    const { rtc } = await load(`rtc: { listen: 0.0.0.0:1 }\napi: { listen: 0.0.0.0:2 }\n${auth}`);
    expect(rtc.listen.host).toBe('0.0.0.0');
  },
);

test('a reload cannot take authentication from a port that stays open to others', () => {
  const running = parseConfig('rtc: { listen: 0.0.0.0:1 }\nauth: { authUrl: http://a.test }');
  expect(() => keepFixedKeys(parseConfig(''), running, () => {})).toThrow(/0.0.0.0:1, which others can reach/);
});

test('a tenant inherits limits, and a plugin those of its tenant', () => {
  const config = parseConfig(`
    limits: { memory: 64MiB, tasks: 5, timers: 6 }
    tenants: { a: { limits: { tasks: 7 }, plugins: { p: { limits: { timers: 8 } } } } }`);
  const { otherPlugins, plugins } = settingsOf('a', config);
  expect(otherPlugins.limits).toMatchObject({ memory: 2 ** 26, tasks: 7, timers: 6, cpuShare: 50 });
  expect(plugins.get('p').limits).toMatchObject({ memory: 2 ** 26, tasks: 7, timers: 8 });
  expect(settingsOf('default', config).otherPlugins.limits).toMatchObject({ tasks: 5, cpuShare: Infinity });
});
