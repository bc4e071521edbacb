import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { PROFILES, profiles, untilCdrs } from '../charging/scene.ts';
import { polite } from '../shipped/shipped.ts';
import { serve } from '../support/command.ts';
import { diameterConfig } from '../support/ocs.ts';
import { freePort, startPeer } from '../support/peers.ts';
import { Root } from '../support/root.ts';

/** It grants two seconds at a time. `broke` gets none. */
async function startKamailio(root) {
  const port = await freePort();
  const modules = ['kex', 'tm', 'pv', 'xlog', 'cdp', 'cdp_avp', 'ims_ocs'];
  const rule = `{ if ($fu =~ "broke") ccr_result("4012", "0", "0"); else ccr_result("2001", "2", "0"); }`;
  root.write(
    'ocs.xml',
    `<DiameterPeer FQDN="localhost" Realm="test" Vendor_Id="10415" Product_Name="ocs" AcceptUnknownPeers="1"
      DropUnknownOnDisconnect="1" Tc="30" Workers="1" QueueLength="16" TransactionTimeout="5" SessionsHashSize="16">
      <Acceptor bind="127.0.0.1" port="${port}"/>
      <Auth id="4" vendor="0"/>
      <Auth id="4" vendor="10415"/>
      <SupportedVendor vendor="10415"/>
    </DiameterPeer>`,
  );
  root.write(
    'ocs.cfg',
    `children=1\ndisable_tcp=yes\nauto_aliases=no\nlisten=udp:127.0.0.1:${await freePort()}
    ${modules.map((name) => `loadmodule "${name}.so"`).join('\n')}
    modparam("cdp", "config_file", "${root.at('ocs.xml')}")
    request_route { drop; }
    event_route[ocs:ccr-orig] ${rule}
    event_route[ocs:ccr-term] ${rule}\n`,
  );
  await startPeer('/usr/sbin/kamailio', ['-f', root.at('ocs.cfg'), '-DD', '-E', '-Y', root.path]);
  return port;
}

/** Passes all bytes on, and keeps those that the host sends. */
async function tap(port) {
  const sent = [];
  const server = createServer((near) => {
    const far = connect(port, '127.0.0.1');
    for (const socket of [near, far])
      socket.on('error', () => {}).on('close', () => [near, far].map((each) => each.destroy()));
    near
      .on('data', (bytes) => sent.push(bytes))
      .pipe(far)
      .pipe(near);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return { address: `127.0.0.1:${server.address().port}`, sent };
}

/** Makes a capture with a packet for each message, and returns a function that has tshark print fields of it. */
function dissect(root, stream) {
  let dump = '';
  for (let at = 0, length; at < stream.length; at += length) {
    length = stream.readUIntBE(at + 1, 3);
    dump += `000000 ${stream.toString('hex', at, at + length).replace(/../g, '$& ')}\n`;
  }
  root.write('dump.txt', dump);
  execFileSync('text2pcap', ['-q', '-T', '40000,3868', root.at('dump.txt'), root.at('dump.pcap')], { stdio: 'pipe' });
  return (filter, ...fields) => {
    const words = ['-nr', root.at('dump.pcap'), '-Y', filter, '-T', 'fields', '-E', 'separator=|'];
    const output = execFileSync('tshark', [...words, ...fields.flatMap((field) => ['-e', `diameter.${field}`])], {
      encoding: 'utf8',
      stdio: 'pipe',
    });
    return output.split('\n').slice(0, -1);
  };
}

test("calls are charged by Kamailio's OCS, and tshark reads what we send", async () => {
  const root = new Root();
  onTestFinished(() => root.remove());
  const wire = await tap(await startKamailio(root));
  const info = { ServiceSpecificTypeValue: 7, ServiceSpecificDataSessionStateFieldName: 'CallType' };
  const host = await serve({
    shipped: ['call-services'],
    config: { diameter: diameterConfig([wire], { reconnect: '200ms', timeout: '10s' }) },
    files: {
      [PROFILES]: profiles({ RatingGroupForMOC: 10, RoRequestUnitsSeconds: 45 }),
      'conf/call-services/service-specific-info.yaml': JSON.stringify({ info }),
    },
  });
  await host.untilMetric('diameter_peer_up', {}, 1);
  const [alice, bob, broke] = await Promise.all(['alice@x', 'bob@x', 'broke@x'].map((id) => host.connect(id)));
  const { a } = await alice.call(polite(bob), 'call-services');
  await expect.poll(() => host.metric('diameter_requests_total', { result: 'answered' })).toBeGreaterThan(2);
  alice.follow(a, 'BYE', 3);
  await untilCdrs(host, 1);
  const refused = broke.start('INVITE', 'call-services');
  await broke.next({ Code: 402 });
  broke.follow(refused, 'ACK', 2, { RelatedID: 1 });
  const [paid, unpaid] = await untilCdrs(host, 2);
  expect(paid.charging).toMatchObject({ resultCode: 2001, usedSeconds: Math.ceil(paid.durationSeconds) });
  expect(unpaid).toMatchObject({ cause: 'noCredit' });
  expect(await host.metric('diameter_requests_total', { result: 'failed' })).toBe(0);
  host.child.kill('SIGTERM');
  await host.exited;

  const fields = dissect(root, Buffer.concat(wire.sent));
  expect(fields('_ws.malformed || _ws.expert.severity >= warning || !diameter', 'cmd.code')).toEqual([]);
  expect([...new Set(fields('diameter.flags.request == 1', 'cmd.code'))]).toEqual(['257', '272', '282']);
  const ours = `diameter.Session-Id == "${paid.charging.sessionId}"`;
  expect(fields(ours, 'CC-Request-Type').join('')).toMatch(/^122+3$/);
  const first = {
    'Service-Context-Id': '32260@3gpp.org',
    'Subscription-Id-Data': 'sip:alice@x,sip:alice@x',
    'CC-Time': 45,
    'Service-Identifier': 1,
    'Rating-Group': 10,
    'Role-Of-Node': 0,
    'Called-Party-Address': 'sip:bob@x',
    'Service-Specific-Type': 7,
    'Service-Specific-Data': 'MobileOriginating',
  };
  expect(fields(ours, ...Object.keys(first))[0]).toBe(Object.values(first).join('|'));
  const used = fields(`${ours} && diameter.Used-Service-Unit`, 'CC-Time').map((times) => times.split(',').at(-1));
  expect(used.reduce((sum, seconds) => sum + Number(seconds), 0)).toBe(paid.charging.usedSeconds);
});
