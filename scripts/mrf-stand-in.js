// A stand-in for a media server, for demonstrations. IT PLAYS NO SOUND: it answers each call, says what it was asked to
// play (RFC 4240), and hangs up. Run it as: node scripts/mrf-stand-in.js [ws://127.0.0.1:8080/rtc] [annc@localhost]
import { connect } from 'slphost/client';

const SDP =
  'v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=no media\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\na=inactive\r\n';

export async function startMrfStandIn(url = 'ws://127.0.0.1:8080/rtc', userid = 'annc@localhost', playMs = 300) {
  const client = await connect({ url, userid });
  client.on('call', (call) => {
    const [, prompt] = /;play=([^;]+)/.exec(call.invite['Request-URI']) ?? [];
    if (!prompt) return call.reject(400);
    console.log(`  MRF stand-in (signalling only) would play ${JSON.stringify(prompt)}`);
    call.answer({ body: SDP, headers: { 'Content-Type': 'sdp' } });
    setTimeout(() => call.hangUp(), playMs);
  });
  return client;
}

if (process.argv[1] === import.meta.filename) await startMrfStandIn(...process.argv.slice(2));
