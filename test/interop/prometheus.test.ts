import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { startNats } from '../support/cluster.ts';
import { serve } from '../support/command.ts';
import { steadyLoad } from '../support/load.ts';
import { diameterConfig, startOcs } from '../support/ocs.ts';
import { freePort, startPeer } from '../support/peers.ts';
import { ANY, Phone } from '../support/phone.ts';
import { PROJECT, slp } from '../support/root.ts';

/** Every part of it is in use, and each kind of trouble has happened once. */
async function busyHost() {
  const [carrier, login] = [await Phone.open('registrar@carrier.test'), { username: 'account', password: 'secret' }];
  const host = await serve({
    shipped: ['echo', 'b2bua', 'chatroom'],
    plugins: { broken: 'const =', thrower: slp(`process() { throw new Error('no'); }`) },
    config: {
      sip: { udp: ANY, trunks: { carrier: { address: carrier.place, register: true, login } } },
      cluster: { servers: [(await startNats()).url] },
      diameter: diameterConfig([await startOcs()]),
      tenants: { acme: { domains: ['acme.test'], limits: { sessions: 1 } } },
    },
    files: { 'plugins/@acme/mute/index.ts': slp('process() {}') },
  });
  const [alice, bob] = [await host.connect('alice@x'), await host.connect('bob@acme.test')];
  for (const [party, name] of [
    [alice, 'thrower'],
    [bob, 'mute'],
    [bob, 'mute'],
  ])
    party.start('INVITE', name);
  await Promise.all([alice.next({ Code: 500 }), bob.next({ Code: 503 })]);
  const load = await steadyLoad(host);
  await load.progress(50);
  return { host, load };
}

test('promtool accepts every series', async () => {
  const { host, load } = await busyHost();
  await load.stop();
  const check = (input) => execFileSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8', stdio: 'pipe' });
  expect(check(await host.scrape())).toBe('');
  expect(() => check('# TYPE misnamed counter\nmisnamed 1\n')).toThrow('_total');
});

const shipped = (name) => join(PROJECT, 'metrics', name);
const read = (name) => parse(readFileSync(shipped(name), 'utf8'));

test('promtool accepts the scrape configuration, and the alerts pass their tests', () => {
  expect(execFileSync('promtool', ['check', 'config', shipped('prometheus.yml')]).toString()).toMatch(/14 rules found/);
  expect(execFileSync('promtool', ['test', 'rules', shipped('alerts.test.yml')]).toString()).toMatch(/SUCCESS/);
  const tested = read('alerts.test.yml').tests[0].alert_rule_test.map(({ alertname }) => alertname);
  expect(tested).toEqual(read('alerts.yml').groups[0].rules.map(({ alert }) => alert));
});

test('every query of the alerts and the dashboard finds data in a Prometheus that scrapes a busy host', async () => {
  const { host, load } = await busyHost();
  const config = read('prometheus.yml');
  config.global = { scrape_interval: '1s', evaluation_interval: '1s' };
  config.rule_files = config.rule_files.map(shipped);
  config.scrape_configs[0].static_configs[0].targets = [new URL(host.urls.api).host];
  host.root.write('prometheus.yml', JSON.stringify(config));
  const address = `127.0.0.1:${await freePort()}`;
  await startPeer('prometheus', [
    `--config.file=${host.root.at('prometheus.yml')}`,
    `--storage.tsdb.path=${host.root.at('tsdb')}`,
    `--web.listen-address=${address}`,
  ]);
  const values = async (expression) => {
    const reply = await fetch(`http://${address}/api/v1/query?query=${encodeURIComponent(expression)}`);
    const { data, error } = await reply.json();
    return error ?? data.result.map(({ value }) => Number(value[1]));
  };

  const { panels, templating } = read('grafana-dashboard.json');
  const queries = [
    ...panels.flatMap(({ targets = [] }) => targets.map(({ expr }) => expr)),
    ...templating.list.flatMap(({ query }) =>
      /^label_values\((\w+), (\w+)\)$/.test(query) ? query.replace(/.*\((\w+), (\w+)\)/, '$1{$2!=""}') : [],
    ),
    // Without its threshold an alert has a value whether or not all is well.
    ...read('alerts.yml').groups[0].rules.map(({ expr }) => expr.replace(/ (==|>) [\d.]+$/, '')),
  ].map((expression) => expression.replace(/\$(instance|tenant)/g, '.*').replaceAll('$__rate_interval', '1m'));
  const isEmpty = async (expression) => !(await values(expression)).some?.(Number.isFinite);
  const empty = async () =>
    (await Promise.all(queries.map(async (each) => ((await isEmpty(each)) ? each : [])))).flat();
  const alice = await host.connect('carol@x');
  // A ratio of two rates that are both 0 is no number.
  const failing = setInterval(() => alice.start('INVITE', 'thrower'), 500);
  onTestFinished(() => clearInterval(failing));
  await expect.poll(empty, { timeout: 45_000, interval: 500 }).toEqual([]);
  expect([queries.length, await isEmpty('slphost_misspelt')]).toEqual([38, true]);
  await expect.poll(() => values('ALERTS{alertname="SlphostPluginDown",slp="broken"}')).toEqual([1]);
  expect(await values('sum(slphost_plugin_up{tenant="default"})')).toEqual([4]);
  expect(await load.stop()).toEqual([]);
});
