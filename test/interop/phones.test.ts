import { once } from 'node:events';
import { connect } from 'node:net';
import JsSIP from 'jssip';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { polite } from '../shipped/shipped.ts';
import { freePort, startPeer } from '../support/peers.ts';
import { ANY } from '../support/phone.ts';
import { serveSip } from '../support/sipp.ts';

const users = { alice: 'a secret', bob: 'another' };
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

test('JsSIP does so over WebSocket, with a JSIP user', async () => {
  const browser = { WebSocket, RTCPeerConnection: NoMedia, RTCSessionDescription: Object };
  for (const [name, value] of Object.entries({ ...browser, window: browser })) vi.stubGlobal(name, value);
  onTestFinished(() => void vi.unstubAllGlobals());
  const host = await serveSip({ sip: { users, ws: ANY } });
  const carol = polite(await host.connect('carol@localhost'));
  const sockets = [new JsSIP.WebSocketInterface(`ws://127.0.0.1:${host.ports.ws}`)];
  const alice = new JsSIP.UA({ sockets, uri: 'sip:alice@localhost', password: users.alice, display_name: 'Alice Ä' });
  const options = { mediaConstraints: { audio: false, video: false } };
  alice.start();
  onTestFinished(() => alice.stop());
  await once(alice, 'registered');

  const outgoing = alice.call('sip:carol@localhost', options);
  const invite = await carol.next({
    From: 'alice@localhost',
    'From-Name': 'Alice Ä',
    'Content-Type': 'sdp',
    Body: SDP,
  });
  carol.answer(invite, 200, { Body: SDP });
  await Promise.all([once(outgoing, 'confirmed'), carol.next({ Type: 'ACK' })]);
  outgoing.terminate();
  await carol.next({ Type: 'BYE' });

  const call = carol.start('INVITE', undefined, { 'Request-URI': 'alice@localhost', Body: SDP });
  const [{ session: incoming }] = await once(alice, 'newRTCSession');
  await carol.next({ Code: 180 });
  incoming.answer(options);
  await carol.next({ Code: 200, Body: SDP });
  carol.follow(call, 'ACK', 2);
  await once(incoming, 'confirmed');
  carol.follow(call, 'BYE', 3);
  expect((await once(incoming, 'ended'))[0].originator).toBe('remote');
  await host.untilTablesEmpty();
});
