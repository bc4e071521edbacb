import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { serve } from '../support/command.ts';
import { steadyLoad } from '../support/load.ts';
import { freePort, startPeer } from '../support/peers.ts';

async function busyHost() {
  const host = await serve({ shipped: ['echo', 'b2bua', 'chatroom'], plugins: { broken: 'const =' } });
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

test('Prometheus scrapes the host, and can answer questions about its calls', async () => {
  const { host, load } = await busyHost();
  const scrape = {
    job_name: 'slphost',
    scrape_interval: '1s',
    static_configs: [{ targets: [new URL(host.urls.api).host] }],
  };
  host.root.write('prometheus.yml', JSON.stringify({ scrape_configs: [scrape] }));
  const address = `127.0.0.1:${await freePort()}`;
  await startPeer('prometheus', [
    `--config.file=${host.root.at('prometheus.yml')}`,
    `--storage.tsdb.path=${host.root.at('tsdb')}`,
    `--web.listen-address=${address}`,
  ]);
  const query = async (expression) => {
    const reply = await fetch(`http://${address}/api/v1/query?query=${encodeURIComponent(expression)}`);
    return Number((await reply.json()).data.result[0]?.value[1]);
  };

  await expect
    .poll(() => query('sum(rate(slphost_messages_total{method="INVITE",class="2xx"}[1m]))'), {
      timeout: 45_000,
      interval: 250,
    })
    .toBeGreaterThan(0);
  expect(await query('up')).toBe(1);
  expect(await query('sum(slphost_plugin_up{tenant="default"})')).toBe(3);
  expect(
    await query('histogram_quantile(0.5, rate(slphost_plugin_turn_seconds_bucket{slp="b2bua"}[1m]))'),
  ).toBeGreaterThan(0);
  expect(await load.stop()).toEqual([]);
});
