#!/usr/bin/env node
// Under any Node but 24, this starts the one that is installed with the package.
import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { constants } from 'node:os';
import { fileURLToPath } from 'node:url';

const LAUNCHED = 'SLPHOST_LAUNCHED';
const STOPPING_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGQUIT'];
const OTHER_SIGNALS = ['SIGHUP', 'SIGUSR1', 'SIGUSR2'];
const built = (path) => new URL(`../dist/src/${path}`, import.meta.url);

// Node and V8 take these only as they start.
const HOST_FLAGS = [
  // V8 would grow a young generation of 192 MiB, step by step over many minutes, and be no faster for it.
  '--max-semi-space-size=32',
  '--min-semi-space-size=32',
  // Otherwise a burst of long calls would make V8 allocate the objects of all later calls in the old generation.
  '--no-allocation-site-pretenuring',
  // With these two V8 spends half as long compiling, and is done sooner.
  '--max-inlined-bytecode-size-cumulative=200',
  '--invocation-count-for-turbofan=1000',
  '--disable-sigusr1',
];
const isServing = process.argv[2] === 'serve';
const needsFlags = isServing && !process.execArgv.includes(HOST_FLAGS[0]) && !process.channel;

function fail(message) {
  console.error(`slphost: ${message}`);
  process.exit(1);
}

/** Signals are held until the child says that it handles them, since a Node that is starting would die of one. */
async function relaunch() {
  const held = new Set();
  let child;
  let isListening = false;
  for (const signal of [...STOPPING_SIGNALS, ...OTHER_SIGNALS])
    process.on(signal, () => (isListening ? child.kill(signal) : held.add(signal)));
  const node = (await import(built('base/packaged-node.js'))).packagedNode();

  function start() {
    child = spawn(node, [...HOST_FLAGS, fileURLToPath(import.meta.url), ...process.argv.slice(2)], {
      stdio: ['inherit', 'inherit', 'inherit', 'ipc'],
      env: { ...process.env, [LAUNCHED]: '1' },
    });
    child.once('message', () => {
      isListening = true;
      for (const signal of held) child.kill(signal);
    });
    child.on('error', (error) => fail(`cannot start ${node}: ${error.message}`));
    child.on('exit', (code, signal) => {
      // A signal to the whole process group reaches the child directly.
      const wasStarting = isServing && !isListening;
      if (wasStarting && OTHER_SIGNALS.includes(signal)) start();
      else
        process.exit(wasStarting && STOPPING_SIGNALS.includes(signal) ? 0 : (code ?? 128 + constants.signals[signal]));
    });
  }
  start();
}

async function run() {
  if (isServing) await import(built('cli/signals.js'));
  if (process.env[LAUNCHED]) {
    // The launcher cannot forward SIGKILL, but its channel closes with it.
    process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
    process.send?.('listening');
    process.channel?.unref();
    delete process.env[LAUNCHED];
  }
  await import(built('cli/main.js'));
}

if (!existsSync(built('cli/main.js'))) fail('it has not been built yet: run npm ci');
if (!process.versions.node.startsWith('24.')) {
  if (process.env[LAUNCHED])
    fail(`the package "node" has brought Node ${process.versions.node}, and Node 24 is needed`);
  await relaunch().catch((error) => fail(error.message));
} else if (needsFlags && !process.env[LAUNCHED]) {
  process.execve(process.execPath, [process.execPath, ...HOST_FLAGS, ...process.execArgv, ...process.argv.slice(1)]);
} else {
  await run();
}
