import { expect, test } from 'vitest';
import { CommandCode } from '../../../src/charging/diameter/dictionary.ts';
import { startHost } from '../../support/host.ts';
import { diameterConfig, startOcs } from '../../support/ocs.ts';

const { capabilitiesExchange, deviceWatchdog, disconnectPeer } = CommandCode;

async function start(settings) {
  const ocs = Object.assign(await startOcs(), settings);
  return { ocs, host: await startHost({ config: { diameter: diameterConfig([ocs]) } }) };
}

test('a silent peer is asked whether it is there', async () => {
  const { host, ocs } = await start();
  await host.untilMetric('diameter_peer_up', { peer: ocs.address }, 1);
  await host.advance(30_000);
  await expect.poll(() => ocs.heard).toEqual([capabilitiesExchange, deviceWatchdog]);
});

test.each([
  ['has not answered the watchdog', ({ host, ocs }) => ((ocs.isDeaf = true), host.advance(60_000))],
  ['has asked to disconnect', async ({ ocs }) => expect(await ocs.ask(disconnectPeer)).toBe(2001)],
  ['has sent nonsense: the version is 72', ({ ocs }) => ocs.socket.write('HTTP/1.1 400')],
  ['has closed the connection', ({ ocs }) => ocs.socket.end()],
])('a peer that %s is down, and is called again', async (why, fail) => {
  const { host, ocs } = await start();
  await host.untilMetric('diameter_peer_up', {}, 1);
  await fail({ host, ocs });
  await host.logged(new RegExp(`peer is down: it ${why}`));
  expect(await host.metric('diameter_peer_up')).toBe(0);
  ocs.isDeaf = false;
  await host.advance(5000);
  await host.untilMetric('diameter_peer_up', {}, 1);
});

test('a peer that refuses our capabilities is not used', async () => {
  const { host } = await start({ capabilities: 3010 });
  await host.logged(/refused our capabilities with 3010/);
  expect(await host.metric('diameter_peer_up')).toBe(0);
});
