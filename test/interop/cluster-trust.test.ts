import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { nkeys } from '@nats-io/transport-node';
import { generate } from 'selfsigned';
import { expect, onTestFinished, test } from 'vitest';
import { useChromium } from '../support/browser.ts';
import { SOON, startCluster, startNats } from '../support/cluster.ts';
import { launch } from '../support/command.ts';
import { PROJECT, Root } from '../support/root.ts';
import { kv, through } from '../support/store-contract.ts';

const open = useChromium();

const certificateFor = (ip) =>
  generate([{ name: 'commonName', value: 'nats' }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions: [{ name: 'subjectAltName', altNames: [{ type: 7, ip }] }],
  });

/** The part of NATS's configuration that has it take TLS alone, and only from clients with the same certificate. */
function tlsWith({ cert, private: key }) {
  const folder = new Root({ files: { cert, key } });
  onTestFinished(() => folder.remove());
  return `tls { cert_file: "${folder.at('cert')}", key_file: "${folder.at('key')}", ca_file: "${folder.at('cert')}", verify: true }`;
}

/** A JWT as NATS has them. */
function signed(issuer, subject, nats) {
  const claims = { iss: issuer.getPublicKey(), sub: subject.getPublicKey(), iat: 1, nats: { ...nats, version: 2 } };
  const encoded = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');
  const text = `${encoded({ typ: 'JWT', alg: 'ed25519-nkey' })}.${encoded(claims)}`;
  return `${text}.${Buffer.from(issuer.sign(Buffer.from(text))).toString('base64url')}`;
}

async function refusal(cluster, files) {
  const host = launch({ config: { cluster }, files });
  expect(await host.exited).toBe(1);
  return host.stderr;
}

test('nodes join with a password and a client certificate over TLS, and need only the subjects that the manual names', async () => {
  const pems = await certificateFor('127.0.0.1');
  const [, permissions] = /^```text\n(authorization .*?)^```/ms.exec(
    readFileSync(join(PROJECT, 'docs/cluster.md'), 'utf8'),
  );
  const files = { 'nats.crt': pems.cert, 'nats.key': pems.private };
  const cluster = {
    user: 'slphost',
    password: 'a long secret',
    tls: { ca: 'nats.crt', cert: 'nats.crt', key: 'nats.key' },
  };
  const natsConf = `NATS_PASSWORD: "${cluster.password}"\n${tlsWith(pems)}\n${permissions}`;
  const { nats, nodes } = await startCluster({ count: 2, natsConf, cluster, files, plugins: { kv } });
  const [alice, bob] = [await nodes[0].connect('alice@x'), await nodes[1].connect('bob@x')];
  await alice.call(bob, 'b2bua');
  await through(alice)('set', 'k', 1);
  expect(await through(bob)('keys')).toEqual(['k']);
  await nodes[0].command('deploy', join(PROJECT, 'plugins/echo'), '--name', 'new');
  await expect.poll(async () => (await bob.ask('new', 'hi')).Body).toBe('hi');
  expect(nats.peer.output).not.toMatch(/violation/i);
  expect(JSON.stringify(nodes.map(({ lines }) => lines))).not.toContain(cluster.password);

  const servers = [nats.url];
  expect(await refusal({ ...cluster, servers, password: 'wrong' }, files)).toMatch(/NATS refuses the login/);
  expect(await refusal({ ...cluster, servers, tls: { ...cluster.tls, ca: undefined } }, files)).toMatch(
    /self-signed certificate/,
  );
});

test('a server is refused that has no TLS when that is asked for, or the certificate of another address', async () => {
  const plain = await startNats();
  expect(await refusal({ servers: [`tls://127.0.0.1:${plain.port}`] })).toMatch(
    /cannot join the cluster: server does not support 'tls'/,
  );
  const pems = await certificateFor('127.0.0.2');
  const other = await startNats(tlsWith(pems));
  const cluster = { servers: [other.url], tls: { ca: 'crt', cert: 'crt', key: 'key' } };
  expect(await refusal(cluster, { crt: pems.cert, key: pems.private })).toMatch(
    /does not match certificate's altnames/,
  );
});

test('a token serves, and so does a file of credentials', async () => {
  await startCluster({
    count: 1,
    natsConf: 'authorization { token: "0123456789abcdef" }',
    cluster: { token: '0123456789abcdef' },
  });
  const [operator, system, account, user] = [
    nkeys.createOperator(),
    nkeys.createAccount(),
    nkeys.createAccount(),
    nkeys.createUser(),
  ];
  const limits = { subs: -1, data: -1, payload: -1 };
  const accountLimits = { ...limits, conn: -1, wildcards: true };
  const accounts = [
    [system, { limits: accountLimits }],
    [account, { limits: { ...accountLimits, disk_storage: -1, streams: -1, consumer: -1 } }],
  ].map(([each, claims]) => `${each.getPublicKey()}: "${signed(operator, each, { type: 'account', ...claims })}"`);
  const natsConf = `operator: "${signed(operator, operator, { type: 'operator' })}"
    system_account: ${system.getPublicKey()}
    resolver: MEMORY
    resolver_preload: { ${accounts.join(', ')} }`;
  const parts = {
    'NATS USER JWT': signed(account, user, { type: 'user', ...limits }),
    'USER NKEY SEED': Buffer.from(user.getSeed()),
  };
  const creds = Object.entries(parts).map(
    ([part, text]) => `-----BEGIN ${part}-----\r\n${text}\r\n------END ${part}------\r\n`,
  );
  const files = { 'node.creds': `\ufeff${creds.join('\r\n')}` };
  await startCluster({ count: 1, natsConf, cluster: { credentials: 'node.creds' }, files });
  expect(await refusal({ servers: [(await startNats(natsConf)).url], credentials: 'c' }, { c: 'not that' })).toMatch(
    /credentials/,
  );
});

test('the metrics, slphost status and the console show the nodes', async () => {
  const { nats, nodes } = await startCluster({ cluster: SOON });
  const [a, b, c] = nodes;
  await (await a.connect('alice@x')).call(await b.connect('bob@x'), 'b2bua');
  const served = [...(await b.scrape()).matchAll(/^# TYPE (slphost_cluster_\w+)/gm)].map(([, name]) => name);
  const documented = readFileSync(join(PROJECT, 'docs/metrics.md'), 'utf8').match(/(?<=^\| `)slphost_cluster_\w+/gm);
  expect(served.sort()).toEqual(documented.sort());
  expect([await b.metric('cluster_passages'), (await b.metric('cluster_bytes_total', { kind: 'sent' })) > 0]).toEqual([
    1,
    true,
  ]);
  await expect
    .poll(() => b.command('status'))
    .toMatchObject({ code: 0, stdout: /^a +up +\S+ +1 +2 +0 +http.*\nb \(this one\) +up/m });

  const page = await open(a);
  await page.getByRole('link', { name: 'Nodes' }).click();
  const card = (name) => page.getByRole('article', { name, exact: true });
  await expect.poll(() => card('a').innerText()).toMatch(/up\s+this one.*Users\s+1\s+Sessions\s+2/s);
  c.root.configure({ realm: 'other.test', cluster: { servers: [nats.url], node: 'c', ...SOON } });
  c.child.kill('SIGHUP');
  await card('c').getByText('It has another realm').waitFor();
  await c.kill();
  await card('c').getByText('lost').waitFor();
  expect(await a.metric('cluster_nodes', { state: 'lost' })).toBe(1);
});
