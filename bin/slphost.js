#!/usr/bin/env node
// Under any Node but 24, this starts the one that is installed with the package.
import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { constants } from 'node:os';
import { fileURLToPath } from 'node:url';

const LAUNCHED = 'SLPHOST_LAUNCHED';
const main = new URL('../dist/src/cli/main.js', import.meta.url);

// V8 takes these only as it starts.
const HOST_FLAGS = [
  // It would grow a young generation of 192 MiB, step by step over many minutes, and be no faster for it.
  '--max-semi-space-size=32',
  '--min-semi-space-size=32',
  // Or a burst of calls that last would decide that the objects of all later ones are born old.
  '--no-allocation-site-pretenuring',
  // With these two it spends half as long compiling, and is done sooner.
  '--max-inlined-bytecode-size-cumulative=200',
  '--invocation-count-for-turbofan=1000',
];
const needsFlags = process.argv[2] === 'serve' && !process.execArgv.includes(HOST_FLAGS[0]) && !process.channel;

function fail(message) {
  console.error(`slphost: ${message}`);
  process.exit(1);
}

function relaunch(node) {
  const child = spawn(node, [...HOST_FLAGS, fileURLToPath(import.meta.url), ...process.argv.slice(2)], {
    stdio: ['inherit', 'inherit', 'inherit', 'ipc'],
    env: { ...process.env, [LAUNCHED]: '1' },
  });
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGQUIT', 'SIGHUP', 'SIGUSR1'])
    process.on(signal, () => child.kill(signal));
  child.on('error', (error) => fail(`cannot start ${node}: ${error.message}`));
  child.on('exit', (code, signal) => process.exit(code ?? 128 + constants.signals[signal]));
}

if (!existsSync(main)) fail('it has not been built yet: run npm ci');
const { IS_RIGHT_NODE, packagedNode } = await import('../dist/src/base/packaged-node.js');
if (IS_RIGHT_NODE && needsFlags && !process.env[LAUNCHED]) {
  process.execve(process.execPath, [process.execPath, ...HOST_FLAGS, ...process.execArgv, ...process.argv.slice(1)]);
} else if (IS_RIGHT_NODE) {
  if (process.env[LAUNCHED]) {
    // The launcher cannot forward SIGKILL, but its channel closes with it.
    process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
    process.channel?.unref();
    delete process.env[LAUNCHED];
  }
  await import(main.href);
} else if (process.env[LAUNCHED]) {
  fail(`the package "node" has brought Node ${process.versions.node}, and Node 24 is needed`);
} else {
  try {
    relaunch(packagedNode());
  } catch (error) {
    fail(error.message);
  }
}
