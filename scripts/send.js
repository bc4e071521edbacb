// Sends one MESSAGE to an SLP of a running host, and prints what comes back.
import { WebSocket } from 'ws';

const [slp, Body, url = 'ws://127.0.0.1:8080/rtc'] = process.argv.slice(2);
if (!slp) {
  console.error('usage: node scripts/send.js <slp> [text] [ws://host:port/rtc]');
  process.exit(2);
}

const ws = new WebSocket(`${url}?userid=me@localhost`);
const Router = `localhost;type=${slp}`;
ws.on('open', () => {
  ws.send(
    JSON.stringify({
      Type: 'MESSAGE',
      'Request-URI': slp,
      From: 'me@localhost',
      To: slp,
      DialogueID: `m${Date.now()}`,
      CSeq: 1,
      Router,
      Body,
    }),
  );
});
ws.on('message', (frame) => {
  console.log(String(frame));
  if (JSON.parse(frame).Code >= 200) ws.close();
});
ws.on('error', (error) => {
  console.error(`cannot reach ${url}: ${error.message}`);
  process.exitCode = 1;
});
