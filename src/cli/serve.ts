import { resolve } from 'node:path';
import { StandardOutput } from '../base/log/standard-output.ts';
import { Host } from '../host.ts';
import { signals } from './signals.ts';

/** Runs a host until it is told to stop. */
export async function serve(options: { root: string }): Promise<void> {
  if (signals.isStopping) return;
  // Standard error may be as full or as closed as the log.
  process.stderr.on('error', () => undefined);
  const output = new StandardOutput();
  const host = await Host.start({ root: resolve(options.root), output });
  const { log, config } = host;
  signals.handle({ reload: () => void host.reload(), hurry: () => host.shutdown.hurry() });
  const { by, keepCalls } = await Promise.race([
    signals.stop.then((signal) => ({ by: signal, keepCalls: false })),
    host.shutdown.order.then((order) => ({ by: `slphost stop${order.keepCalls ? ' --keep-calls' : ''}`, ...order })),
  ]);
  log.info(`${by}: refusing new dialogues, and stopping within ${config.current.shutdownTime} ms`);
  await host.close({ keepCalls });
  log.info('stopped');
  // An exit waits for Node's thread pool, where a write to an unread log may be blocked. An exec does not wait.
  if (!(await output.flush())) process.execve?.(process.execPath, [process.execPath, '--eval', '0'], {});
  // If the process ran out of work by itself, Node would remove the signal handlers some time before the end.
  process.exit();
}
