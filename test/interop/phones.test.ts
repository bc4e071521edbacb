import { once } from 'node:events';
import { connect } from 'node:net';
import JsSIP from 'jssip';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { polite } from '../shipped/shipped.ts';
import { freePort, startPeer } from '../support/peers.ts';
import { ANY } from '../support/phone.ts';
import { serveSip } from '../support/sipp.ts';

const users = { alice: 'a secret', bob: 'another', carol: 'a third' };
const SDP =
  'v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\na=inactive\r\n';

/** It is steered through its control socket, which speaks JSON in netstrings. */
async function startBaresip({ root, ports }, user, transport, password = users[user]) {
  const control = await freePort();
  const modules = ['g711', 'ausine', 'aubridge'].map((name) => `module ${name}.so`);
  const applications = ['account', 'menu', 'ctrl_tcp'].map((name) => `module_app ${name}.so`);
  const settings = [
    'sip_listen 127.0.0.1:0',
    'net_interface 127.0.0.1',
    'dns_server 127.0.0.1:9',
    `ctrl_tcp_listen 127.0.0.1:${control}`,
  ];
  const audio = ['audio_source aubridge,none', 'audio_player aubridge,none', 'audio_alert aubridge,none'];
  root.write(
    `${user}/config`,
    [...settings, ...audio, 'module_path /usr/lib/baresip/modules', ...modules, ...applications, ''].join('\n'),
  );
  root.write(
    `${user}/accounts`,
    `<sip:${user}@127.0.0.1:${ports[transport]};transport=${transport}>;auth_pass="${password}"\n`,
  );
  const peer = await startPeer('baresip', ['-4', '-f', root.at(user)]);
  await expect.poll(() => peer.output).toMatch(/baresip is ready/);
  const socket = connect(control, '127.0.0.1').on('error', () => {});
  let events = '';
  socket.on('data', (text) => (events += text));
  return {
    peer,
    order(command, params) {
      const json = JSON.stringify({ command, params });
      socket.write(`${json.length}:${json},`);
    },
    async event(type) {
      await expect.poll(() => events + peer.output).toContain(`"type":"${type}"`);
      events = events.slice(events.indexOf(`"type":"${type}"`) + 1);
    },
  };
}

test('baresip registers with a password, and makes and takes a call', async () => {
  const host = await serveSip({ sip: { users } });
  const [alice, bob] = [await startBaresip(host, 'alice', 'udp'), await startBaresip(host, 'bob', 'tcp')];
  await expect.poll(() => host.metric('sip_contacts'), { message: alice.peer.output }).toBe(2);
  for (const [caller, callee, name] of [
    [alice, bob, 'bob'],
    [bob, alice, 'alice'],
  ]) {
    caller.order('dial', name);
    await Promise.all([callee.event('CALL_INCOMING'), caller.event('CALL_RINGING')]);
    callee.order('accept');
    await Promise.all([caller, callee].map((each) => each.event('CALL_ESTABLISHED')));
    expect(await host.metric('sessions')).toBe(2);
    callee.order('hangup');
    await Promise.all([caller, callee].map((each) => each.event('CALL_CLOSED')));
  }
  await host.untilTablesEmpty();
  await startBaresip(host, 'eve', 'udp', 'a guess');
  await host.logged(/the password is wrong/);
});

/** It is steered through its standard input. */
async function startLinphone({ root, ports }, user) {
  const domain = `127.0.0.1:${ports.udp}`;
  const sections = {
    sip: {
      sip_port: await freePort(),
      sip_tcp_port: 0,
      sip_tls_port: 0,
      bind_address: '127.0.0.1',
      use_ipv6: 0,
      default_proxy: 0,
      guess_hostname: 0,
    },
    rtp: { audio_rtp_port: -1, bind_address: '127.0.0.1' },
    net: { dns_srv_enabled: 0, dns_search_enabled: 0 },
    video: { enabled: 0 },
    proxy_0: { reg_proxy: `<sip:${domain}>`, reg_identity: `sip:${user}@${domain}`, reg_sendregister: 1 },
    auth_info_0: { username: user, passwd: users[user] },
  };
  const lines = Object.entries(sections).flatMap(([name, keys]) => [
    `[${name}]`,
    ...Object.entries(keys).map((pair) => pair.join('=')),
  ]);
  root.write(`${user}/rc`, `${lines.join('\n')}\n`);
  root.write(`${user}/.local/share/linphone/.keep`, '');
  const env = { PATH: process.env.PATH, HOME: root.at(user) };
  const peer = await startPeer('linphonec', ['-c', root.at(`${user}/rc`)], { env });
  const order = (line) => peer.child.stdin.write(`${line}\n`);
  order('soundcard use files');
  return { order, prints: (pattern) => expect.poll(() => peer.output).toMatch(pattern) };
}

async function picksUp(phone) {
  await phone.event('CALL_INCOMING');
  phone.order('accept');
  await phone.event('CALL_ESTABLISHED');
}

async function areConnected(host, alice, carol) {
  await host.untilMetric('transfers_total', { result: 'connected' }, 1);
  await host.untilMetric('sip_legs', {}, 2);
  carol.order('hangup');
  await alice.event('CALL_CLOSED');
  await host.untilTablesEmpty();
}

test('baresip makes a blind transfer', async () => {
  const host = await serveSip({ sip: { users } });
  const phones = [];
  for (const name of Object.keys(users)) phones.push(await startBaresip(host, name, 'udp'));
  const [alice, bob, carol] = phones;
  await host.untilMetric('sip_contacts', {}, 3);
  alice.order('dial', 'bob');
  await picksUp(bob);
  bob.order('transfer', `sip:carol@127.0.0.1:${host.ports.udp}`);
  await picksUp(carol);
  await areConnected(host, alice, carol);
});

test.each(['blind', 'attended'])('linphonec transfers a call between two baresips: %s', async (kind) => {
  const host = await serveSip({ sip: { users } });
  const [alice, carol] = [await startBaresip(host, 'alice', 'udp'), await startBaresip(host, 'carol', 'udp')];
  const bob = await startLinphone(host, 'bob');
  await host.untilMetric('sip_contacts', {}, 3);
  bob.order('call alice');
  await picksUp(alice);
  await bob.prints(/Media streams established with \S*alice/);
  if (kind === 'attended') {
    bob.order('pause');
    await bob.prints(/Call 1 with \S* is now paused/);
  }
  bob.order(kind === 'blind' ? 'transfer carol' : 'call carol');
  await picksUp(carol);
  if (kind === 'attended') {
    await bob.prints(/Media streams established with \S*carol/);
    bob.order('transfer 1 --to-call 2');
  }
  await areConnected(host, alice, carol);
});

/** JsSIP's signalling is real. Node has no WebRTC, so its media are a description and no more. */
class NoMedia extends EventTarget {
  signalingState = 'stable';
  iceGatheringState = 'complete';
  createOffer = async () => ({ type: 'offer', sdp: SDP });
  createAnswer = async () => ({ type: 'answer', sdp: SDP });
  setLocalDescription = async (description) => void (this.localDescription = description);
  setRemoteDescription = async (description) => void (this.remoteDescription = description);
  getSenders = () => [];
  close() {}
}

const options = { mediaConstraints: { audio: false, video: false } };

async function startJsSip() {
  const browser = { WebSocket, RTCPeerConnection: NoMedia, RTCSessionDescription: Object };
  for (const [name, value] of Object.entries({ ...browser, window: browser })) vi.stubGlobal(name, value);
  onTestFinished(() => void vi.unstubAllGlobals());
  const host = await serveSip({ sip: { users, ws: ANY } });
  const sockets = [new JsSIP.WebSocketInterface(`ws://127.0.0.1:${host.ports.ws}`)];
  const alice = new JsSIP.UA({ sockets, uri: 'sip:alice@localhost', password: users.alice, display_name: 'Alice Ä' });
  alice.start();
  onTestFinished(() => alice.stop());
  await once(alice, 'registered');
  return { host, alice };
}

test('JsSIP registers, and makes and takes a call over WebSocket, with a JSIP user', async () => {
  const { host, alice } = await startJsSip();
  const dave = polite(await host.connect('dave@localhost'));
  const outgoing = alice.call('sip:dave@localhost', options);
  const invite = await dave.next({
    From: 'alice@localhost',
    'From-Name': 'Alice Ä',
    'Content-Type': 'sdp',
    Body: SDP,
  });
  dave.answer(invite, 200, { Body: SDP });
  await Promise.all([once(outgoing, 'confirmed'), dave.next({ Type: 'ACK' })]);
  outgoing.terminate();
  await dave.next({ Type: 'BYE' });

  const call = dave.start('INVITE', undefined, { 'Request-URI': 'alice@localhost', Body: SDP });
  const [{ session: incoming }] = await once(alice, 'newRTCSession');
  await dave.next({ Code: 180 });
  incoming.answer(options);
  await dave.next({ Code: 200, Body: SDP });
  dave.follow(call, 'ACK', 2);
  await once(incoming, 'confirmed');
  dave.follow(call, 'BYE', 3);
  expect((await once(incoming, 'ended'))[0].originator).toBe('remote');
  await host.untilTablesEmpty();
});

test.each(['blind', 'attended'])('JsSIP makes a %s transfer between two JSIP users', async (kind) => {
  const { host, alice } = await startJsSip();
  const [dave, erin] = await Promise.all(
    ['dave', 'erin'].map((name) => host.connect(`${name}@localhost`).then(polite)),
  );
  const descriptionOf = (party) =>
    SDP.replace('audio 9', `audio ${party === dave ? 4000 : 5000}`).replace('inactive', 'sendrecv');
  const answers = async (party, wanted) => {
    const invite = await party.next({ Type: 'INVITE', ...wanted });
    party.answer(invite, 200, { Body: descriptionOf(party) });
    await party.next({ Type: 'ACK' });
    return invite;
  };
  const calls = async (party) => {
    const session = alice.call(`sip:${party.id}`, options);
    const [invite] = await Promise.all([answers(party), once(session, 'confirmed')]);
    return { session, invite };
  };
  const first = await calls(dave);
  const replaces = kind === 'attended' ? (await calls(erin)).session : undefined;
  const ended = [first.session, replaces].map((session) => session && once(session, 'ended'));
  const accepted = once(first.session.refer('sip:erin@localhost', { replaces }), 'accepted');
  await answers(erin, { Body: /audio 4000/ });
  await answers(dave, { Body: /audio 5000/ });
  await Promise.all([accepted, ...ended]);
  dave.follow(first.invite, 'BYE', 1);
  await erin.next({ Type: 'BYE' });
  await host.untilTablesEmpty();
});
