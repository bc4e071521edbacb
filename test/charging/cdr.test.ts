import { appendFileSync, mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { LineFile } from '../../src/charging/cdr/files.ts';
import { CommandCode } from '../../src/charging/diameter/dictionary.ts';
import { polite } from '../shipped/shipped.ts';
import { serve, slphost } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { diameterConfig, startOcs } from '../support/ocs.ts';
import { Root } from '../support/root.ts';
import { cdrFilesOf, cdrsOf, PROFILES, profiles, startCharging, untilCdrs } from './scene.ts';

async function briefCall({ host, alice, bob, call }, headers) {
  alice.follow((await call(headers)).a, 'BYE', 3);
  await Promise.all([alice.next({ Code: 200 }), bob.next({ Type: 'BYE' })]);
  await host.settle();
}

test('a file is left for a new one when it is old or large', async () => {
  const scene = await startCharging({ servers: 0, config: { cdr: { rotateSize: '1KiB', rotateTime: '10s' } } });
  const { host } = scene;
  for (let count = 1; count <= 4; count++) {
    await briefCall(scene);
    await untilCdrs(host, count);
    if (count === 1) await host.advance(10_000);
  }
  expect(cdrFilesOf(host).map((file) => readFileSync(file, 'utf8').split('\n').length - 1)).toEqual([1, 2, 1]);
  await host.untilMetric('cdrs_written_total', {}, 4);
});

test('after kill -9, the next start repairs the file, and closes an unstored call and its credit once', async () => {
  const ocs = await startOcs();
  const config = { diameter: diameterConfig([ocs], { timeout: '1m' }), calls: { durable: false } };
  const killed = await serve({ shipped: ['call-services'], files: { [PROFILES]: profiles() }, config });
  const [alice, bob] = [polite(await killed.connect('alice@x')), polite(await killed.connect('bob@x'))];
  await alice.call(bob, 'call-services', { From: 'a\u20281\u2028b@x' });
  alice.follow((await alice.call(bob, 'call-services')).a, 'BYE', 3);
  await untilCdrs(killed, 1);
  await expect.poll(() => ocs.requests).toHaveLength(3);
  await expect.poll(() => readFileSync(killed.root.at('data/cdr/open-calls.journal'), 'utf8')).toMatch(/"closed":\["/);
  killed.child.kill('SIGKILL');
  await killed.exited;
  appendFileSync(cdrFilesOf(killed)[0], '{"version":1,"type":"sess');

  const host = await startHost({ root: killed.root, config });
  await host.logged(/cut 25 bytes of a torn CDR/);
  await expect.poll(() => ocs.requests).toHaveLength(4);
  const sessionId = ocs.requests[0].avps['Session-Id'];
  expect(ocs.requests[3].avps).toMatchObject({ 'Session-Id': sessionId, 'CC-Request-Type': 3, 'CC-Request-Number': 1 });
  const next = await host.restart(config);
  await expect.poll(() => ocs.heard.filter((command) => command === CommandCode.capabilitiesExchange)).toHaveLength(3);
  await ocs.sync();
  expect(ocs.requests).toHaveLength(4);
  expect(cdrsOf(next)).toMatchObject([
    { closedBy: 'plugin' },
    { closedBy: 'recovery', cause: 'hostCrash', answeredAt: /Z$/, charging: { sessionId } },
  ]);
  expect(cdrsOf(next)[1]).toMatchObject({ caller: 'a\u20281\u2028b@x', legs: [{ code: 200 }, { code: 200 }] });
});

test('a full disk is loud, and nothing is lost when there is room again', async () => {
  const scene = await startCharging({ servers: 0 });
  const { host } = scene;
  const journal = host.root.at('data/cdr/open-calls.journal');
  mkdirSync(host.root.at('data/cdr'), { recursive: true });
  symlinkSync('/dev/full', `${journal}.new`);
  await briefCall(scene);
  await host.logged(/CDRs cannot be written: the disk is full/, { level: 'error' });
  expect((await host.api('/readyz')).status).toBe(503);
  expect([await host.metric('cdrs_waiting'), await host.metric('cdr_write_failures_total')]).not.toContain(0);

  rmSync(`${journal}.new`, { force: true });
  await host.logged(/CDRs are being written again/);
  expect([(await host.api('/readyz')).status, cdrsOf(host).length]).toEqual([200, 1]);
});

test('a call whose CDR could not be written is recorded by the next start as it really ended', async () => {
  const scene = await startCharging({ charging: { InterimCdrsEnabled: true } });
  const { host, ocs, alice, call, pass } = scene;
  const { a } = await call();
  await untilCdrs(host, 1);
  await pass(10);
  const { append } = LineFile.prototype;
  const failing = vi.spyOn(LineFile.prototype, 'append').mockImplementation(function (lines) {
    return lines[0].includes('"type":"session"') ? Promise.reject(new Error('no room')) : append.call(this, lines);
  });
  alice.follow(a, 'BYE', 3);
  await host.logged(/CDRs cannot be written: no room/);
  await pass(5);
  await host.fixture.close();
  host.fixture.close = () => {};
  failing.mockRestore();
  const next = await host.restart({ diameter: diameterConfig([ocs]) });
  await next.untilMetric('diameter_peer_up', {}, 1);
  await ocs.sync();
  expect(ocs.briefs).toEqual(['I0', 'T1 10']);
  expect(cdrsOf(next)[1]).toMatchObject({ sequence: 1, cause: 'callerHungUp', durationSeconds: 10 });
});

test('slphost cdr lists, filters and exports', async () => {
  const scene = await startCharging({ servers: 0 });
  await briefCall(scene);
  const [real] = await untilCdrs(scene.host, 1);
  const odd = {
    ...real,
    tenant: 'acme',
    caller: '=1+1',
    callee: ' @a,"b"\n',
    slp: '\u2028',
    startedAt: '2020-01-02T03:00:00.000Z',
  };
  const lines = [real, odd, { ...real, type: 'interim' }].map((each) => `${JSON.stringify(each)}\n`);
  const root = new Root({ files: { 'data/cdr/cdr-1.jsonl': lines.join('') } });
  const cdr = (...words) => slphost(['cdr', '--root', root.path, ...words]);
  const found = async (...words) => (await cdr('--json', ...words)).stdout;

  expect((await cdr()).stdout).toMatch(/^STARTED.*\n.*alice@x +\S*bob@x +0 +- +callerHungUp\n.*acme.*\n2 records\n$/);
  expect(await found('--interim')).toBe(lines.join(''));
  expect(await found('--tenant', 'acme', '--cause', 'callerHungUp', '--until', '2020-01-02T03:01')).toBe(lines[1]);
  expect(await found('--party', 'bob', '--since', '2020-01-01')).toBe(lines[0]);
  expect((await cdr('--csv')).stdout).toContain(`"'=1+1","' @a,""b""\n"`);
  expect(await cdr('--since', '2020-02-30')).toMatchObject({ code: 2, stderr: /must be like 2030-01-31/ });
  root.write('data/cdr/cdr-2.jsonl', 'nonsense\n');
  expect(await cdr()).toMatchObject({ code: 1, stdout: /2 records/, stderr: /cdr-2.jsonl has 1 lines that are not/ });
  root.remove('data/cdr');
  root.write('data/cdr', '');
  expect(await cdr()).toMatchObject({ code: 1, stderr: /cannot read the CDRs/ });
  root.remove();
});
