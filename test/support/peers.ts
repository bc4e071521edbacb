import { spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/** A port, free for both TCP and UDP, for a program that cannot pick one itself. */
export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  const socket = createSocket('udp4').bind(port, '127.0.0.1');
  const isFree = await once(socket, 'listening').catch(() => false);
  await Promise.all([once(server.close(), 'close'), once(socket.close(), 'close')]);
  return isFree ? port : freePort();
}

/** A port that stays free while its server restarts: the kernel gives none in this range to a socket that names none. */
export async function fixedPort() {
  const port = 10_000 + randomInt(20_000);
  const [server, socket] = [createServer().listen(port, '127.0.0.1'), createSocket('udp4').bind(port, '127.0.0.1')];
  const results = await Promise.allSettled([once(server, 'listening'), once(socket, 'listening')]);
  await Promise.all([once(server.close(), 'close'), once(socket.close(), 'close')]);
  return results.every(({ status }) => status === 'fulfilled') ? port : fixedPort();
}

/** Runs someone else's program for the length of a test. If it is not installed, the test fails. */
export async function startPeer(command, args, options) {
  const child = spawn(command, args, { detached: true, ...options });
  await once(child, 'spawn').catch(() =>
    Promise.reject(new Error(`${command} is not installed; .ci/run names its package`)),
  );
  const peer = { child, output: '', exited: once(child, 'close').then(([code]) => code) };
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (text) => (peer.output = (peer.output + text).slice(-100_000)));
  onTestFinished(() => {
    // Its whole process group, since some fork.
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, 'SIGKILL');
    return peer.exited;
  });
  return peer;
}
