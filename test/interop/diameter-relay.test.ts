import { once } from 'node:events';
import { createServer } from 'node:net';
import { generate } from 'selfsigned';
import { expect, onTestFinished, test } from 'vitest';
import { CommandCode } from '../../src/charging/diameter/dictionary.ts';
import { PROFILES, profiles, untilCdrs } from '../charging/scene.ts';
import { polite } from '../shipped/shipped.ts';
import { serve } from '../support/command.ts';
import { diameterConfig, grant, startOcs, usedIn } from '../support/ocs.ts';
import { startPeer } from '../support/peers.ts';
import { Root } from '../support/root.ts';

const SUCCESS = Buffer.from('0000010c4000000c000007d1', 'hex');

/**
 * freeDiameter will not listen on loopback alone, so it only connects. This joins its connection to the host's: each one's
 * CER reaches the other as the CEA, and all later bytes pass as they are.
 */
async function startSplice() {
  const ends = [];
  const server = createServer({ noDelay: true }, async (socket) => {
    const [request] = await once(
      socket.on('error', () => {}),
      'data',
    );
    if (ends.push({ socket: socket.pause(), request }) !== 2) return;
    for (const [own, other] of [ends, ends.toReversed()]) {
      const answer = Buffer.concat([own.request.subarray(0, 20), SUCCESS, other.request.subarray(20)]);
      answer.writeUIntBE(answer.length, 1, 3);
      answer[4] = 0;
      own.socket.write(answer);
    }
    for (const [own, other] of [ends, ends.toReversed()]) own.socket.pipe(other.socket);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return { address: `127.0.0.1:${server.address().port}`, ends };
}

async function startRelay(peers) {
  const root = new Root();
  onTestFinished(() => root.remove());
  const keys = await generate([{ name: 'commonName', value: 'relay.test' }], { keySize: 2048, algorithm: 'sha256' });
  root.write('cert.pem', keys.cert);
  root.write('key.pem', keys.private);
  const connections = Object.entries(peers).map(
    ([name, { address }]) =>
      `ConnectPeer = "${name}" { ConnectTo = "127.0.0.1"; Port = ${address.split(':')[1]}; No_TLS; };`,
  );
  root.write(
    'relay.conf',
    `Identity = "relay.test"; Realm = "agents"; Port = 0; SecPort = 0; No_SCTP; ListenOn = "::ffff:127.0.0.1";
    TLS_Cred = "cert.pem", "key.pem"; TLS_CA = "cert.pem";
    ${['dict_nasreq', 'dict_dcca', 'dict_dcca_3gpp', 'rt_randomize'].map((name) => `LoadExtension = "${name}.fdx";`).join('\n')}
    ${connections.join('\n')}\n`,
  );
  return startPeer('stdbuf', ['-oL', 'freeDiameterd', '-c', 'relay.conf'], { cwd: root.path });
}

test('behind freeDiameter, each call stays with the one of two servers that has its session', async () => {
  const CALLS = 24;
  const servers = [await startOcs(), await startOcs(undefined, 1)];
  for (const ocs of servers) ocs.answers = Array.from({ length: 100 * CALLS }, () => grant(2));
  const splice = await startSplice();
  const relay = await startRelay({ 'ocs.test': servers[0], 'ocs2.test': servers[1], 'slphost.test': splice });
  await expect.poll(() => splice.ends.length, { message: relay.output }).toBe(1);
  const host = await serve({
    shipped: ['call-services'],
    config: { diameter: diameterConfig([splice], { originRealm: 'hosts', timeout: '10s' }) },
    files: { [PROFILES]: profiles() },
  });
  await host.untilMetric('diameter_peer_up', {}, 1);
  await expect.poll(() => relay.output.match(/-> 'STATE_OPEN'/g)?.length).toBe(3);

  const [alice, bob] = [polite(await host.connect('alice@x')), polite(await host.connect('bob@x'))];
  const calls = [];
  while (calls.length < CALLS) calls.push((await alice.call(bob, 'call-services')).a);
  const sessionsOf = ({ requests }) => Map.groupBy(requests, ({ avps }) => avps['Session-Id']);
  const all = () => servers.flatMap((ocs) => [...sessionsOf(ocs)]);
  await expect.poll(() => all().filter(([, requests]) => requests.length > 2).length).toBe(CALLS);
  expect(alice.inbox).toEqual([]);

  const [[aborted]] = sessionsOf(servers[1]);
  const toHost = { 'Destination-Realm': 'hosts', 'Destination-Host': 'slphost.test', 'Auth-Application-Id': 4 };
  expect(await servers[1].ask(CommandCode.abortSession, aborted, toHost)).toBe(2001);
  const { DialogueID } = await alice.next({ Type: 'BYE' });
  for (const call of calls) if (call.DialogueID !== DialogueID) alice.follow(call, 'BYE', 3);

  const cdrs = await untilCdrs(host, CALLS);
  expect(servers.map((ocs) => sessionsOf(ocs).size > 0)).toEqual([true, true]);
  expect(all()).toHaveLength(CALLS);
  for (const { charging, cause } of cdrs) {
    const requests = new Map(all()).get(charging.sessionId);
    expect(requests.map(({ avps }) => avps['CC-Request-Type']).join('')).toMatch(/^122+3$/);
    const usedSeconds = requests.reduce((sum, request) => sum + (usedIn(request) ?? 0), 0);
    expect(charging).toMatchObject({ usedSeconds, unconfirmedSeconds: 0 });
    expect(cause).toBe(charging.sessionId === aborted ? 'aborted' : 'callerHungUp');
  }
});
