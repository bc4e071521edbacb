/** A runner process: a piscina pool with one worker thread for each link. Its first argument is the thread count. */
// The addon must be loaded by the main thread before any worker loads it.
import 'isolated-vm';
import { Piscina } from 'piscina';
import { FIRST_LINK_FD } from './frames.ts';

/** Uses SIGKILL, because `process.exit` would wait for a worker that a plugin has hung. */
function die(error?: unknown): void {
  if (error !== undefined) console.error(error);
  process.kill(process.pid, 'SIGKILL');
}

// The host holds the other end of standard input, so it closes however the host ends.
process.stdin
  .on('close', () => die())
  .on('error', die)
  .resume();

// A terminal sends these to the whole process group, but the host still needs its runners while it drains.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGQUIT', 'SIGHUP', 'SIGUSR1', 'SIGUSR2'])
  process.on(signal, () => undefined);

const threads = Number(process.argv[2]);
const pool = new Piscina<number, void>({
  filename: new URL('worker.js', import.meta.url).href,
  minThreads: threads,
  maxThreads: threads,
  idleTimeout: Infinity,
  // By default piscina blocks a worker's event loop between tasks.
  atomics: 'disabled',
  recordTiming: false,
});
pool.on('error', die);
for (let thread = 0; thread < threads; thread++) pool.run(FIRST_LINK_FD + thread).then(() => die(), die);
