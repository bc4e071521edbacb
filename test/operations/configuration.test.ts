import { generateKeyPairSync } from 'node:crypto';
import { readFileSync, symlinkSync } from 'node:fs';
import { connect } from 'node:net';
import { generate } from 'selfsigned';
import { describe, expect, onTestFinished, test } from 'vitest';
import { readConfig } from '../../src/config/load.ts';
import { launch, serve, slphost } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { withAcme } from '../support/neighbours.ts';
import { ANY } from '../support/phone.ts';
import { PROJECT, Root, slp } from '../support/root.ts';
import { call as http } from '../support/web.ts';
import { relink, saying, SOURCE, untilSays } from './scene.ts';

const FILE = 'conf/slphost.yaml';
const TOKEN = 'operator-token-0123456789';
const JWT = { secret: 'a secret that is long enough for HS256' };
const statusWith = async (host, token) => (await http(host, 'GET /slphost/v1/caller', { token })).status;

function rootWith(files, more) {
  const root = new Root({ files, ...more });
  onTestFinished(() => root.remove());
  return root;
}

describe('a reload is refused, and the host stays locked', () => {
  test.each([
    ['a file that has gone', (root) => root.remove(FILE), /slphost.yaml is not there/],
    ['a conf folder that has gone', (root) => root.remove('conf'), /slphost.yaml is not there/],
    ['an empty file', (root) => root.write(FILE, ''), /slphost.yaml is empty/],
    ['a file of comments', (root) => root.write(FILE, '\uFEFF# realm: x\r\n---\n'), /slphost.yaml is empty/],
    [
      'a file that is cut short',
      (root) => root.write(FILE, 'realm: localhost\nauth:\n'),
      /the API would need no token/,
    ],
    [
      'a link to nothing',
      (root) => (root.remove(FILE), symlinkSync('gone', root.at(FILE))),
      /a link to something that is not there/,
    ],
    ['a folder in its place', (root) => (root.remove(FILE), root.write(`${FILE}/x`, '')), /EISDIR/],
  ])('with %s', async (_, spoil, message) => {
    const host = await startHost({ config: { auth: { operatorToken: TOKEN } } });
    spoil(host.root);
    expect(await host.host.reload()).toBe(false);
    await host.logged(message, { level: 'error' });
    expect([await statusWith(host), await statusWith(host, TOKEN)]).toEqual([401, 200]);
  });
});

test.each([
  ['the API', { auth: { operatorToken: TOKEN } }, {}, /the API would need no token/],
  [
    'clients',
    { auth: { jwt: JWT, operatorToken: TOKEN } },
    { auth: { operatorToken: TOKEN } },
    /users of the tenant default/,
  ],
  ["a tenant's clients", withAcme({ auth: { jwt: JWT } }), withAcme(), /users of the tenant acme/],
  ['phones', { sip: { udp: ANY, users: { alice: 'pw' } } }, { sip: { udp: ANY } }, /SIP would need no password/],
])('the authentication of %s goes off only by auth: none', async (_, locked, open, message) => {
  const host = await startHost({ config: locked });
  expect(await host.reload(open)).toBe(false);
  await host.logged(message);
  expect(await host.reload({ ...open, auth: 'none' })).toBe(true);
});

test('a root that is a link is read afresh, and its data stays where it was', async () => {
  const ports = { rtc: { listen: ANY }, api: { listen: ANY } };
  const release = (name) => ({
    [`${name}/${FILE}`]: JSON.stringify({ ...ports, auth: { operatorToken: { file: 'token' } } }),
    [`${name}/token`]: `${name}-${TOKEN}`,
    [`${name}/${SOURCE}`]: saying(name),
  });
  const base = rootWith({ ...release('a'), ...release('b') });
  symlinkSync('a', base.at('current'));
  const host = await serve({ root: { path: base.at('current') } });
  relink('b', base.at('current'));
  host.child.kill('SIGHUP');
  await host.logged(/the host keeps to .*a\/data until it is restarted/);
  expect([await statusWith(host, `a-${TOKEN}`), await statusWith(host, `b-${TOKEN}`)]).toEqual([401, 200]);
  await untilSays(host, 'b');
  base.write(`b/${SOURCE}`, saying('edited'));
  await untilSays(host, 'edited');
});

describe('a certificate', () => {
  const certify = (options) => generate([{ name: 'commonName', value: 'test' }], options);
  const keyOf = (type, options) =>
    generateKeyPairSync(type, options).privateKey.export({ type: 'pkcs8', format: 'pem' });
  const pair = { cert: 'cert.pem', key: 'key.pem' };
  const read = (config, files) => readConfig(rootWith({ [FILE]: JSON.stringify(config), ...files }).path);

  test.each([
    ['rtc.tls', { rtc: { tls: pair } }],
    ['api.tls', { api: { tls: pair } }],
    ['sip.certificate', { sip: { tls: ANY, certificate: pair } }],
    ['cluster.tls', { cluster: { servers: ['127.0.0.1'], tls: pair } }],
  ])('of %s is refused with any key but its own', async (name, config) => {
    const { cert, private: own } = await certify();
    for (const key of [keyOf('ec', { namedCurve: 'P-256' }), keyOf('ed25519'), keyOf('rsa', { modulusLength: 2048 })])
      await expect(read(config, { 'cert.pem': cert, 'key.pem': key })).rejects.toThrow(`${name} has a key that is not`);
    await expect(read(config, { 'cert.pem': cert.slice(0, 400), 'key.pem': own })).rejects.toThrow('in PEM');
    expect(await read(config, { 'cert.pem': cert, 'key.pem': own })).toMatchObject({ warnings: [] });
  });

  test('that has expired is named', async () => {
    const { cert, private: key } = await certify({ notBeforeDate: new Date(0), notAfterDate: new Date(1e12) });
    const { warnings } = await read({ rtc: { tls: pair } }, { 'cert.pem': cert, 'key.pem': key });
    expect(warnings).toMatchObject([/rtc.tls has a certificate that expired at 2001/]);
  });

  test('list that is cut short is refused', async () => {
    const { cert } = await certify();
    const files = { 'ca.pem': `${cert}\n${cert.slice(0, 300)}` };
    await expect(read({ sip: { udp: ANY, ca: 'ca.pem' } }, files)).rejects.toThrow('sip.ca is not a list of whole');
  });
});

describe('slphost reload', () => {
  const reload = (host, ...words) => slphost(['reload', '--root', host.root.path, ...words]);

  test('says why a change was refused, and takes a change of the very token', async () => {
    const host = await serve({ config: { auth: { operatorToken: TOKEN } } });
    host.root.write(FILE, 'realm: [');
    expect(await reload(host)).toMatchObject({
      code: 1,
      stdout: /^the configuration stays as it was: .*slphost.yaml:1/,
    });
    host.root.configure({ auth: { operatorToken: `new-${TOKEN}` }, reload: { poll: true } });
    expect(await reload(host)).toMatchObject({
      code: 0,
      stdout: 'the configuration is reloaded\nwarning: reload.poll has changed, which takes a restart\n',
    });
    expect(await statusWith(host, `new-${TOKEN}`)).toBe(200);
  });

  test("is systemd's only step, and no tenant's plugin blocks it", async () => {
    const unit = readFileSync(`${PROJECT}/deploy/slphost.service`, 'utf8');
    expect(unit.match(/^ExecReload=.*/gm)).toEqual(['ExecReload=/usr/bin/env slphost reload']);
    const config = withAcme({ limits: { startTime: '1m' } });
    const host = await serve({ config, plugins: { '@acme/broken': 'export const = ;' } });
    host.root.write('plugins/@acme/stuck/index.ts', slp('newSlpCtx: () => new Promise(() => {}), process() {}'));
    const { code, stdout } = await reload(host, '--json');
    expect([code, JSON.parse(stdout)]).toMatchObject([
      0,
      {
        isTaken: true,
        plugins: [
          { name: 'broken', problem: /^cannot build/ },
          { name: 'stuck', problem: /still being/ },
        ],
      },
    ]);
  });

  test("works through the API, with the operator's token alone", async () => {
    const host = await serve({ config: withAcme({ token: `acme-${TOKEN}` }, { auth: { operatorToken: TOKEN } }) });
    const through = (token) => slphost(['reload', '--api', host.urls.api, '--token', token]);
    expect([(await through(TOKEN)).code, (await through(`acme-${TOKEN}`)).code]).toEqual([0, 1]);
  });

  test.runIf(process.platform === 'linux')('is not open to a local user who cannot read data/', async () => {
    const host = await serve();
    const { control } = JSON.parse(readFileSync(host.root.at('data/host.json'), 'utf8'));
    const socket = connect(`\0${control.name}`);
    socket.write('0'.repeat(control.secret.length));
    expect(await socket.toArray()).toEqual([]);
    expect(host.lines.filter(({ msg }) => msg.startsWith('the configuration'))).toEqual([]);
  });

  test('exits with 3 if no host runs', async () => {
    const root = rootWith({ [FILE]: 'api: { listen: "127.0.0.1:0" }' });
    expect(await reload({ root })).toMatchObject({ code: 3 });
  });
});

describe('check and serve name a mistake', () => {
  const check = (root) => slphost(['check', '--root', root.path]);
  const withPassword = (alice) => ({ [FILE]: JSON.stringify({ sip: { udp: ANY, users: { alice } } }) });

  test.each(['conf/slphost.yml', 'conf/slphost.yaml.txt', 'conf/slphost.json', 'slphost.yaml', 'config/slphost.yaml'])(
    'a configuration in %s',
    async (path) => {
      await expect(readConfig(rootWith({ [path]: 'realm: x' }).path)).rejects.toThrow(`${path} is not read`);
      const { warnings } = await readConfig(rootWith({ [path]: 'realm: x', [FILE]: '{}' }).path);
      expect(warnings).toMatchObject([new RegExp(`${path} is not read`)]);
    },
  );

  test('and stop at one that would leave the host open', async () => {
    const root = rootWith({ 'conf/slphost.yml': 'realm: x' });
    const host = launch({ root });
    expect(await check(root)).toMatchObject({ code: 1, stdout: /slphost.yml is not read/ });
    expect([await host.exited, host.stderr]).toMatchObject([1, /slphost.yml is not read/]);
  });

  test('a root with no configuration', async () => {
    expect(await check(rootWith({}))).toMatchObject({ code: 1, stdout: /^FAILED .* it is not there.*slphost init/ });
    expect(await check(rootWith({}, { shipped: ['echo'] }))).toMatchObject({
      code: 0,
      stdout: /^WARNING .*slphost.yaml is not there, so every key has its default\nok +plugins\/echo\n$/,
    });
  });

  test('a defaultSlp that does not exist', async () => {
    const config = withAcme({ defaultSlp: 'ivr' }, { defaultSlp: 'b2bau' });
    const host = await startHost({ shipped: ['b2bua'], config });
    const both = [
      /defaultSlp is b2bau.*did you mean b2bua/,
      /tenants.acme.defaultSlp is ivr, and the tenant acme has no/,
    ];
    const { code, stdout } = await check(host.root);
    expect(code).toBe(1);
    for (const message of both)
      expect([stdout, await host.logged(message)]).toMatchObject([message, { level: 'warn' }]);
    host.root.configure(withAcme({ grants: { slps: ['default/b2bua'] } }, { defaultSlp: 'b2bua' }));
    expect(await check(host.root)).toMatchObject({ code: 0, stdout: /^ok/ });
  });

  test.each(['${ALICE_PW}', ' ${PW:-secret} ', '${{ secrets.PW }}'])('%s as a password', async (password) => {
    await expect(readConfig(rootWith(withPassword(password)).path)).rejects.toThrow(/sip.users.alice is a .*env: NAME/);
  });

  test.each([
    ['$ALICE_PW', 1],
    ['%PW%', 1],
    ['{{ password }}', 1],
    ['{ env: PW }', 1],
    ['pre-${PW}', 1],
    ['$ecret', 0],
    ['pa$$word{}', 0],
  ])('%s as a password is used, with %i warnings', async (password, count) => {
    expect((await readConfig(rootWith(withPassword(password)).path)).warnings).toHaveLength(count);
  });
});
