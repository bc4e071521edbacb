// The floor: a JSIP server that only parses, looks up and writes. It checks nothing, and has no timers and no plugins.
import { WebSocketServer } from 'ws';

const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
const byUser = new Map();
const partners = new Map();

function sender(ws, socket) {
  return (message) => {
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    ws.send(JSON.stringify(message));
  };
}

server.on('connection', (ws, { url, socket }) => {
  const send = sender(ws, socket);
  byUser.set(decodeURIComponent(url.split('=')[1]), send);
  ws.on('error', () => {});
  ws.on('message', (data) => {
    const message = JSON.parse(data);
    const { Type, From, To, DialogueID: id, CSeq, Body } = message;
    if (Type === 'INVITE') partners.set(id, [byUser.get(To), `${id}'`]).set(`${id}'`, [send, id]);
    else if (Type === 'MESSAGE' || Type === 'BYE')
      send({ Type: 'RESPONSE', Code: 200, Desc: 'OK', From, To, DialogueID: id, CSeq, Body });
    const [forward, otherId] = partners.get(id) ?? [];
    forward?.({ ...message, DialogueID: otherId });
    if (Type === 'BYE' && partners.delete(id)) partners.delete(otherId);
  });
});

server.on('listening', () =>
  console.log(JSON.stringify({ msg: 'ready', rtc: `ws://127.0.0.1:${server.address().port}/rtc` })),
);
