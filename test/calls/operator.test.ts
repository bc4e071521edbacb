import { describe, expect, test } from 'vitest';
import { layOut } from '../../src/trace/ladder-layout.ts';
import { startCharging } from '../charging/scene.ts';
import { got, polite } from '../shipped/shipped.ts';
import { startHost } from '../support/host.ts';
import { killRunner, withAcme } from '../support/neighbours.ts';
import { call as http } from '../support/web.ts';
import { callPlugin, startCalls } from './scene.ts';

const TIMED = callPlugin('async (call) => { await call.bridge(); setTimeout(() => {}, 5000); }');

describe('limits.callTime', () => {
  async function twoTenants(callTime) {
    const host = await startHost({ shipped: ['b2bua', '@acme/b2bua'], config: withAcme({ limits: { callTime } }) });
    const ids = ['a@acme.test', 'b@acme.test', 'a@x', 'b@x'];
    const parties = (await Promise.all(ids.map((id) => host.connect(id)))).map(polite);
    await parties[0].call(parties[1], 'b2bua');
    await parties[2].call(parties[3], 'b2bua');
    await host.settle();
    return { host, heard: async () => (await Promise.all(parties.map((party) => got(host, party)))).map(String) };
  }

  test("ends one tenant's calls on time, with or without their plugin", async () => {
    const { host, heard } = await twoTenants('1m');
    await killRunner(host, 'acme');
    await host.advance(59_999);
    expect(await heard()).toEqual(['', '', '', '']);
    await host.advance(1);
    expect(await heard()).toEqual(['BYE', 'BYE', '', '']);
    expect(await host.metric('tenant_limit_hits_total', { tenant: 'acme', limit: 'callTime' })).toBe(1);
  });

  test('applies to the calls in progress when it changes', async () => {
    const { host, heard } = await twoTenants('1m');
    await host.reload(withAcme({ limits: { callTime: '2m' } }));
    await host.advance(90_000);
    expect(await heard()).toEqual(['', '', '', '']);
    await host.reload(withAcme({ limits: { callTime: '1m' } }));
    await host.advance(0);
    expect(await heard()).toEqual(['BYE', 'BYE', '', '']);
  });

  test('is the cause in the CDR', async () => {
    const { call, pass, over } = await startCharging({ config: { limits: { callTime: '10s' } } });
    await call();
    await pass(10);
    expect(await over('I0', 'T1 10')).toMatchObject({ cause: 'maxDuration', durationSeconds: 10 });
  });

  test("does not let a removed tenant's calls go on for ever", async () => {
    const { host, heard } = await twoTenants('0s');
    const { tenants, ...rest } = withAcme();
    await host.reload({ ...rest, tenants: { default: tenants.default } });
    await host.advance(3_600_000);
    expect(await host.metric('calls', { tenant: 'default' })).toBe(1);
    expect((await heard()).slice(2)).toEqual(['', '']);
    expect(await host.metric('sessions')).toBe(2);
  });
});

test('the API says who relays a call, under an id that stays the same, and can end it', async () => {
  const scene = await startCalls({ source: TIMED });
  const { host, calls } = scene;
  await scene.call();
  const [{ id }] = await calls();
  const legs = ['alice@x', 'bob@x'].map((userid) => ({ userid, state: 'established', isLinked: true }));
  expect(await calls()).toMatchObject([{ slp: 'p', version: 1, control: 'plugin', hasOutlived: false, legs }]);
  await host.advance(5000);
  expect(await calls()).toMatchObject([{ id, control: 'relayed', hasOutlived: false }]);
  await scene.kill();
  expect(await calls()).toMatchObject([{ id, control: 'unattached', hasOutlived: true, legs }]);
  expect((await http(host, 'GET /runtime/v1/calls')).body).toMatch(new RegExp(`${id}.*unattached.*alice@x bob@x`));

  expect((await http(host, `DELETE /slphost/v1/tenants/default/calls/${id}`)).status).toBe(200);
  expect(await scene.heard()).toEqual([['BYE'], ['BYE']]);
  expect(await calls()).toEqual([]);
  await scene.nothingLeft();
});

test('the calls of a plugin that has been deleted are still listed', async () => {
  const { host, call, calls } = await startCalls();
  await call();
  host.root.remove('plugins/p');
  await host.untilMetric('calls_outlived_total', {}, 1);
  await host.advance(60_000);
  expect([await calls(), await host.metric('calls')]).toMatchObject([[{ slp: 'p', hasOutlived: true }], 1]);
});

test("a call's trace goes on after its plugin, and shows where the plugin stopped", async () => {
  const scene = await startCalls();
  const call = await scene.call();
  const [{ id, trace }] = await scene.calls();
  await scene.kill();
  await scene.hangUp(call);
  await scene.host.settle();
  const { body } = await http(scene.host, `GET /slphost/v1/traces/${trace}`);
  const labels = layOut(body).arrows.map(({ label }) => label);
  expect(body).toMatchObject({ call: id, isLive: false });
  expect(
    labels.slice(labels.indexOf('version 1 has stopped; the call goes on')).filter((label) => label === 'BYE'),
  ).toHaveLength(2);
});

test('slphost_plugin_versions counts versions, and slphost_plugin_instances their isolates', async () => {
  const files = { 'plugins/p/plugin.json': '{ "partitionBy": "From" }' };
  const { host } = await startCalls({ files, limits: { isolates: 3 } });
  await host.untilMetric('plugin_instances', {}, 3);
  expect(await host.metric('plugin_versions')).toBe(1);
});
