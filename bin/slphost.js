#!/usr/bin/env node
// isolated-vm comes built for Node 24. Under any other Node, this starts the one that is installed with the package.
import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const LAUNCHED = 'SLPHOST_LAUNCHED';
const main = new URL('../dist/src/cli/main.js', import.meta.url);

function fail(message) {
  console.error(`slphost: ${message}`);
  process.exit(1);
}

function relaunch() {
  const require = createRequire(import.meta.url);
  const node = join(dirname(require.resolve('node/package.json')), require('node/package.json').bin.node);
  if (!existsSync(node) || process.env[LAUNCHED]) {
    fail(
      'Node 24 is needed. Run slphost with it, or install again and allow the install script of the package "node".',
    );
  }
  const child = spawn(node, [fileURLToPath(import.meta.url), ...process.argv.slice(2)], {
    stdio: ['inherit', 'inherit', 'inherit', 'ipc'],
    env: { ...process.env, [LAUNCHED]: '1' },
  });
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => child.kill(signal));
  child.on('error', (error) => fail(`cannot start ${node}: ${error.message}`));
  child.on('exit', (code, signal) => process.exit(code ?? 128 + constants.signals[signal]));
}

if (!existsSync(main)) fail('it has not been built yet: run npm ci');
if (process.versions.node.startsWith('24.')) {
  if (process.env[LAUNCHED]) {
    // The launcher cannot forward SIGKILL, but its channel closes with it.
    process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
    process.channel?.unref();
    delete process.env[LAUNCHED];
  }
  await import(main.href);
} else {
  relaunch();
}
