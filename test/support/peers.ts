import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/** A port for a program that cannot pick one itself. */
export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Runs someone else's program for the length of a test. If it is not installed, the test fails. */
export async function startPeer(command, args) {
  const child = spawn(command, args, { stdio: 'ignore', detached: true });
  await once(child, 'spawn').catch(() =>
    Promise.reject(new Error(`${command} is not installed; .ci/run names its package`)),
  );
  const exited = once(child, 'exit');
  // Its whole process group, since some fork.
  onTestFinished(() => (process.kill(-child.pid, 'SIGKILL'), exited));
}
