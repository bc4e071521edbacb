// The Call Notification demonstration: call-services asks the plugin call-director, over HTTP, what to do with each call.
import { EventEmitter, on, once } from 'node:events';
import { connect } from 'slphost/client';
import { startDemoHost } from './demo-host.js';
import { startMrfStandIn } from './mrf-stand-in.js';

const log = new EventEmitter();
const host = await startDemoHost(({ level, slp, msg, task }) => {
  if (slp === 'call-director' && task) console.log(`  call-director: ${msg}`);
  else if (level !== 'info') console.error(msg);
  log.emit(`${slp} ${msg}`.replace(/ for \S+$/, ''));
});
const logged = (line) => once(log, line, { signal: AbortSignal.timeout(20_000) });

await host.reload({ egress: [host.urls.api] });
host.write('conf/call-services/profiles.yaml', {
  '::::': {
    RestSendCallNotification: { DestinationUrl: `${host.urls.api}/call-director/v1` },
    SipPlayAnnouncement: { MrfUri: 'annc@localhost', Announcements: { 15: 'file:///barred.wav' } },
  },
});
await logged('call-services loaded');

const names = ['alice', 'bob', 'carol', 'mallory'];
const phones = await Promise.all(names.map((name) => connect({ url: host.urls.rtc, userid: `${name}@localhost` })));
const [alice, bob, , mallory] = phones;
const mrf = await startMrfStandIn(host.urls.rtc);
const calls = new EventEmitter();
let isBobBusy = false;
for (const phone of phones) {
  phone.on('call', (call) => {
    const isBusy = phone === bob && isBobBusy;
    console.log(`  ${phone.userid} ${isBusy ? 'is busy' : 'answers'}`);
    if (isBusy) call.reject(486);
    else call.answer({ body: 'SDP' });
    call.on('request', ({ respond }) => respond(200, { body: 'SDP' }));
    call.on('ack', () => calls.emit('up', call, phone));
  });
}

async function show(title, phone, to) {
  console.log(`\n${title}`);
  const over = logged('call-director Disconnected');
  const call = phone.call(to, { slp: 'call-services', body: 'SDP' });
  call.on('progress', ({ Code }) => console.log(`  ${phone.userid} gets ${Code}`));
  console.log(`  ${phone.userid} gets ${(await call.response).Code}`);
  call.hangUp();
  await over;
}

await show('Number translation: alice dials 100', alice, 'tel:100');
isBobBusy = true;
await show('Forward on busy: alice calls bob', alice, 'bob@localhost');
await show('Block list: mallory calls alice', mallory, 'alice@localhost');

console.log('\nThird-party call: an HTTP request connects alice with carol');
const ups = on(calls, 'up', { signal: AbortSignal.timeout(20_000) });
const query = 'subscriber=alice&cgpn=alice@localhost&cdpn=carol@localhost';
console.log(`  ${await (await fetch(`${host.urls.api}/sentinel-sip?${query}`)).text()}`);
for await (const [, phone] of ups) if (phone !== alice) break;

for (const client of [...phones, mrf]) client.close();
await host.close();
