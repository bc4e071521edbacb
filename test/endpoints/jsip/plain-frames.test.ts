import { once } from 'node:events';
import { Duplex } from 'node:stream';
import { setImmediate as nextRound } from 'node:timers/promises';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { Sender, WebSocketServer } from 'ws';
import { readPlainFrames } from '../../../src/endpoints/jsip/plain-frames.ts';

const MAX_PAYLOAD = 1000;
const UPGRADE = {
  method: 'GET',
  headers: { upgrade: 'websocket', 'sec-websocket-key': `${'A'.repeat(22)}==`, 'sec-websocket-version': '13' },
};

/** What a server makes of these chunks, with the short cut or with `ws` alone. */
async function outcome(chunks, isShortCut) {
  const seen = [];
  const socket = new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });
  const server = new WebSocketServer({ noServer: true, maxPayload: MAX_PAYLOAD });
  const ws = await new Promise((resolve) => server.handleUpgrade(UPGRADE, socket, Buffer.alloc(0), resolve));
  for (const event of ['message', 'ping', 'pong']) ws.on(event, (data) => seen.push(`${event} ${data}`));
  ws.on('error', ({ code }) => seen.push(code));
  if (isShortCut) readPlainFrames(socket, MAX_PAYLOAD, (text) => seen.push(`message ${text}`));
  await nextRound();
  for (const chunk of chunks) {
    const lent = Buffer.from(chunk);
    const [listener] = socket.listeners('data');
    if (listener?.name !== 'read') socket.push(Buffer.from(chunk));
    else listener(lent);
    lent.fill(0x55);
  }
  await nextRound();
  const closed = new Promise((resolve) => ws.on('close', resolve));
  socket.push(null);
  await once(socket, 'close');
  return [...seen, await closed];
}

const seldom = (usual, other) => fc.oneof({ arbitrary: usual, weight: 25 }, { arbitrary: other, weight: 1 });
const text = fc.oneof(
  fc.string({ unit: 'binary', maxLength: 30 }),
  fc.constantFrom(0, 125, 126, 127, 1000).map((length) => 'x'.repeat(length)),
  fc.constant('\ufffd'),
);
const frame = fc
  .record({
    payload: seldom(text, fc.oneof(fc.uint8Array(), fc.constantFrom('y'.repeat(1001), 'y'.repeat(70_000)))),
    opcode: seldom(fc.constantFrom(1, 1, 1, 1, 1, 1, 1, 9, 10), fc.constantFrom(0, 2, 3, 8)),
    fin: seldom(fc.constant(true), fc.constant(false)),
    rsv1: seldom(fc.constant(false), fc.constant(true)),
    mask: seldom(fc.constant(true), fc.constant(false)),
    key: fc.oneof(fc.constant(0), fc.integer()),
  })
  .map(({ payload, key, ...options }) =>
    Buffer.concat(Sender.frame(Buffer.from(payload), { ...options, generateMask: (mask) => mask.writeInt32LE(key) })),
  );

test('frames, right or wrong and cut anywhere, have the effect that they have on ws alone', async () => {
  const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 8 }), fc.integer({ min: 1, max: 3000 })), { minLength: 1 });
  const property = fc.asyncProperty(fc.array(frame, { minLength: 3 }), sizes, async (frames, sizes) => {
    const chunks = [];
    for (
      let rest = Buffer.concat(frames).subarray(0, 5000);
      rest.length > 0;
      rest = rest.subarray(chunks.at(-1).length)
    )
      chunks.push(rest.subarray(0, sizes[chunks.length % sizes.length]));
    expect(await outcome(chunks, true)).toEqual(await outcome(chunks, false));
  });
  await fc.assert(property, { seed: 6455, numRuns: 500 });
});
