import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setImmediate as nextRound } from 'node:timers/promises';
import * as tls from 'node:tls';
import * as fc from 'fast-check';
import { generate } from 'selfsigned';
import { describe, expect, onTestFinished, test } from 'vitest';
import { kept, outgoing, readLent, writeLent } from '../../sandbox/platform/pooled-socket-io.ts';

const { cert, private: key } = await generate([{ name: 'commonName', value: 'localhost' }]);

/** An accepted socket, and its client. */
async function pair(isSecure = false) {
  const server = isSecure ? tls.createServer({ cert, key }) : createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const address = { host: '127.0.0.1', port: server.address().port };
  const far = isSecure ? tls.connect({ ...address, ca: cert, servername: 'localhost' }) : connect(address);
  const [near] = await once(server, isSecure ? 'secureConnection' : 'connection');
  server.close();
  onTestFinished(() => [near, far].forEach((socket) => socket.destroy()));
  return { near, far };
}

const counting = (length) => Buffer.from(Uint32Array.from({ length: length / 4 }, (_, index) => index).buffer);

// If this fails after an update of Node, all still works, through the streams, and a tenth slower.
test('this Node lets two sockets read into one buffer, and write without their streams', async () => {
  const chunks = [];
  for (const { near, far } of [await pair(), await pair()]) {
    far.write('x');
    chunks.push(await new Promise((resolve) => readLent(near, resolve)));
    expect(writeLent(near, Buffer.from('yes'), 1)).toBe(true);
    expect(String(await once(far, 'data'))).toBe('y');
  }
  expect(chunks[0].buffer).toBe(chunks[1].buffer);
});

test('a listener that comes later is given chunks that last', async () => {
  const { near, far } = await pair();
  const [first, chunks, sent] = [() => {}, [], counting(2 ** 20)];
  readLent(near, first);
  near.on('data', (chunk) => chunks.push(chunk) === 3 && near.off('data', first));
  far.end(sent);
  await once(near, 'end');
  expect(Buffer.concat(chunks).equals(sent)).toBe(true);
});

test('a paused socket reads ahead, but only so far', async () => {
  const { near, far } = await pair();
  readLent(near, () => near.pause());
  far.write('first');
  await expect.poll(() => near.isPaused()).toBe(true);
  far.write('BYE');
  await expect.poll(() => near.readableLength).toBe(3);
  far.write(counting(2 ** 23));
  await expect.poll(() => near.readableLength).toBeGreaterThanOrEqual(near.readableHighWaterMark);
  for (let count = 0; count < 50; count++, await nextRound()) near.resume().pause();
  expect(near.readableLength).toBeLessThanOrEqual(near.readableHighWaterMark + 64 * 1024);
});

describe.each([
  ['TCP', false],
  ['TLS', true],
])('over %s', (_, isSecure) => {
  test('all is read in order, and nothing during a pause, however the socket is paused', async () => {
    const sent = counting(2 ** 20);
    const moods = fc.array(fc.constantFrom('read', 'pause', 'waver'), { minLength: 1 });
    const property = fc.asyncProperty(moods, async (moods) => {
      const { near, far } = await pair(isSecure);
      const chunks = [];
      let duringPause = 0;
      // Some of it is in the stream already, as after an upgrade.
      far.write(sent.subarray(0, 100));
      await expect.poll(() => near.readableLength).toBe(100);
      readLent(near, async (chunk) => {
        if (near.isPaused()) duringPause++;
        const mood = moods[chunks.push(kept(chunk)) % moods.length];
        if (mood === 'read') return;
        near.pause();
        // The stream then starts to read again by itself.
        if (mood === 'waver') near.resume().pause();
        for (let round = 0; round < 3; round++) await nextRound();
        near.resume();
      });
      far.end(sent.subarray(100));
      await once(near, 'end');
      expect([Buffer.concat(chunks).equals(sent), duringPause]).toEqual([true, 0]);
    });
    await fc.assert(property, { seed: 24, numRuns: 15 });
  });

  test('what a slow reader has not taken waits in order, though its buffer is written over', async () => {
    const { near, far } = await pair(isSecure);
    const sent = counting(32 * 2 ** 20);
    let [waiting, written] = [0, 0];
    for (let at = 0; at < sent.length; at += 300_000) {
      const length = sent.copy(outgoing, 0, at, at + 300_000);
      if (!writeLent(near, outgoing, length, () => written++)) waiting++;
    }
    outgoing.fill(0);
    expect(near.writableLength).toBeGreaterThan(0);
    const [received] = await Promise.all([buffer(far), once(near.end(), 'finish')]);
    expect([received.equals(sent), written]).toEqual([true, waiting]);
  });
});

test('a write to a peer that has gone is an error of the socket, and is not thrown', async () => {
  const { near, far } = await pair();
  const failed = once(near, 'error');
  far.resetAndDestroy();
  for (let count = 0; count < 3; count++) writeLent(near, Buffer.from('x'), 1);
  expect(await failed).toMatchObject([{ code: expect.stringMatching(/EPIPE|ECONNRESET/) }]);
  expect(writeLent(near, Buffer.from('x'), 1)).toBe(false);
});
