// Starts a host on free ports, places one call through the b2bua plugin, and prints every message.
import { on, once } from 'node:events';
import { WebSocket } from 'ws';
import { startDemoHost } from './demo-host.js';

const host = await startDemoHost(({ level, msg }) => level === 'info' || console.error(msg));

async function phone(name) {
  const ws = new WebSocket(`${host.urls.rtc}?userid=${name}@localhost`);
  const frames = on(ws, 'message', { signal: AbortSignal.timeout(20_000) });
  const show = (arrow, { Type, Code, Desc, DialogueID, CSeq, Body }) => {
    const what = Code ? `${Code} ${Desc}` : Type;
    console.log(
      `${name.padEnd(5)} ${arrow} host   ${what.padEnd(12)} DialogueID=${DialogueID} CSeq=${CSeq} ${Body ?? ''}`.trimEnd(),
    );
  };
  await once(ws, 'open');
  return {
    send(message) {
      show('->', message);
      ws.send(JSON.stringify(message));
    },
    async receive() {
      const message = JSON.parse((await frames.next()).value[0]);
      show('<-', message);
      return message;
    },
  };
}

const [alice, bob] = [await phone('alice'), await phone('bob')];
const call = { 'Request-URI': 'bob@localhost', From: 'alice@localhost', To: 'bob@localhost', DialogueID: 'demo' };
const answer = ({ From, To, DialogueID, CSeq }, Code, Desc, Body) => ({
  Type: 'RESPONSE',
  Code,
  Desc,
  From,
  To,
  DialogueID,
  CSeq,
  Body,
});

alice.send({ Type: 'INVITE', ...call, CSeq: 1, Router: 'localhost;type=b2bua', Body: "(alice's SDP)" });
const invite = await bob.receive();
bob.send(answer(invite, 180, 'Ringing'));
await alice.receive();
bob.send(answer(invite, 200, 'OK', "(bob's SDP)"));
await alice.receive();
alice.send({ Type: 'ACK', ...call, CSeq: 2, RelatedID: 1 });
await bob.receive();
alice.send({ Type: 'BYE', ...call, CSeq: 3 });
await alice.receive();
bob.send(answer(await bob.receive(), 200, 'OK'));

const metrics = await (await fetch(`${host.urls.api}/metrics`)).text();
console.log(
  `\nFrom /metrics:\n${metrics.match(/^slphost_(messages_total|call_setup_seconds_(sum|count)).*/gm).join('\n')}`,
);
await host.close();
