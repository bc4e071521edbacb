import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { onTestFinished } from 'vitest';
import { Observer } from '../../src/sdk/testing/observer.ts';
import { watched } from './host.ts';
import { PROJECT, Root } from './root.ts';

export const BIN = join(PROJECT, 'bin/slphost.js');

/** Makes the launcher believe that it is on Node 20. */
export const OLD_NODE = [
  '--import',
  `data:text/javascript,Object.defineProperty(process.versions, 'node', { value: '20.0.0' })`,
];

/**
 * Starts `slphost serve` as a process of its own, on the real clock, and in a process group of its own. `root` is that of
 * an earlier host. `stdout` takes the log, which then does not reach `lines`.
 */
export function launch({ config, nodeArguments = [], env = {}, root, bin = BIN, stdout = 'pipe', ...contents } = {}) {
  const running = new (watched(Observer))();
  running.root = root ?? new Root(contents);
  if (!root && !contents.files?.['conf/slphost.yaml']) running.root.configure(config);
  const child = spawn(process.execPath, [...nodeArguments, bin, 'serve', '--root', running.root.path], {
    env: { ...process.env, ...env },
    stdio: ['ignore', stdout, 'pipe'],
    detached: true,
  });
  running.stderr = '';
  child.stderr.on('data', (text) => (running.stderr += text));
  if (child.stdout) createInterface(child.stdout).on('line', (line) => running.lines.push(JSON.parse(line)));
  running.child = child;
  running.exited = once(child, 'close').then(([code]) => code);
  onTestFinished(async () => {
    for (const party of running.parties) party.ws.terminate();
    child.kill('SIGKILL');
    await running.exited;
    if (!root) running.root.remove();
  });
  return running;
}

export async function serve(options) {
  const running = launch(options);
  running.urls = await running.logged(/^ready$/);
  return running;
}

/** Runs a command of slphost's to its end. */
export function slphost(words, { cwd, env } = {}) {
  return new Promise((resolve) => {
    execFile(process.execPath, [BIN, ...words], { cwd, env: { ...process.env, ...env } }, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
}
