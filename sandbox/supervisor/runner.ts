import type { ChildProcess } from 'node:child_process';
import type { Duplex } from 'node:stream';
import { FIRST_LINK_FD } from '../runner/frames.ts';
import type { Fault } from './fault.ts';
import { Link, type LinkClient } from './link.ts';
import { processStatus, type ProcessStatus } from './process-status.ts';
import { spawnRunner } from './spawn.ts';

export interface RunnerSettings {
  threads: number;
  /** The limit on resident memory, in bytes. */
  memory: number;
}

export interface RunnerEnd {
  cause: 'stopped' | 'exited' | 'unresponsive' | 'memory' | 'protocol';
  message: string;
  /** The end of what the runner wrote to standard error. */
  output: string;
}

const TICK_MS = 100;
/** How long the watchdog waits past a request's time limit, which the runner should have enforced itself. */
const SLACK_MS = 1000;
const PING_AFTER_MS = 500;
/** If the runner is killed from outside, a turn that had been running for this long gets the blame. */
const SUSPICIOUS_MS = 250;
/** An empty runner is kept this long, for a plugin that is about to start again. */
const EMPTY_MS = 3000;
const KEPT_OUTPUT = 2000;
/** Past this share of `runner.memory`, draining isolates are unloaded, if together they hold the second share of it. */
const CROWDED_SHARE = 0.75;
const LEAST_DRAINING_SHARE = 0.05;

/** One runner process, with its watchdog. A plugin can hang or crash the runner, but cannot stop us killing it. */
export class Runner {
  readonly name: string;
  readonly spawnedAt = performance.now();
  settings: RunnerSettings;
  /** Resolves when the process is gone. */
  readonly gone: Promise<void>;
  readonly #process: ChildProcess;
  readonly #links: Link[];
  /** For each link: its reply count at the last tick, and for how long that count has not changed. */
  readonly #stalls = new Map<Link, { progress: number; busySince: number; ms: number }>();
  readonly #watchdog: NodeJS.Timeout;
  readonly #ended: (end: RunnerEnd) => void;
  #status: ProcessStatus | undefined;
  #isReadingStatus = false;
  #emptyMs = 0;
  #hasEnded = false;
  #output = '';

  constructor(name: string, settings: RunnerSettings, ended: (end: RunnerEnd) => void) {
    this.name = name;
    this.settings = settings;
    this.#ended = ended;
    const child = (this.#process = spawnRunner(name, settings.threads));
    // Without file descriptors to spare, `spawn` gives no streams and reports an error later.
    const streams = (child.stdio as unknown[] | undefined)?.slice(FIRST_LINK_FD) ?? [];
    this.#links = streams.map(
      (stream) => new Link(stream as Duplex, (how) => this.#end('protocol', how, this.#suspects())),
    );
    child.stdin?.on('error', () => undefined);
    child.stderr?.on('data', (text: Buffer) => (this.#output = (this.#output + text.toString()).slice(-KEPT_OUTPUT)));
    child.on('error', (error) => this.#end('exited', `it could not start: ${error.message}`, []));
    child.on('exit', (code, signal) => {
      const suspects = this.#suspects(signal === 'SIGKILL' ? SUSPICIOUS_MS : 0);
      this.#end('exited', signal ? `it died of ${signal}` : `it exited with code ${code}`, suspects);
    });
    this.gone = new Promise((resolve) => child.on('exit', () => resolve()).on('error', () => resolve()));
    this.#watchdog = setInterval(() => this.#watch(), TICK_MS);
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  /** Whether the process has ever answered. */
  get hasStarted(): boolean {
    return this.#links.some(({ progress }) => progress > 0);
  }

  get residentBytes(): number {
    return this.#status?.residentBytes ?? 0;
  }

  get isolates(): LinkClient[] {
    return this.#links.flatMap((link) => [...link.clients]);
  }

  /**
   * Picks the thread with the fewest isolates. If it can, it skips the thread of `avoided`, so that the new isolate's
   * slow start does not delay that one.
   */
  chooseLink(avoided?: LinkClient): Link | undefined {
    const load = ({ clients }: Link): number => (avoided && clients.has(avoided) ? Infinity : clients.size);
    return this.#links.toSorted((a, b) => load(a) - load(b))[0];
  }

  stop(): void {
    this.#end('stopped', 'it was stopped', []);
  }

  /** The watchdog counts time in ticks, so that a pause of the host itself is never blamed on the runner. */
  #watch(): void {
    this.#emptyMs = this.#links.some(({ clients }) => clients.size > 0) ? 0 : this.#emptyMs + TICK_MS;
    if (this.#emptyMs > EMPTY_MS) return this.stop();
    let isActive = false;
    for (const link of this.#links) {
      const { progress, busySince, running } = link;
      const before = this.#stalls.get(link);
      const ms = before?.progress === progress && before.busySince === busySince ? before.ms + TICK_MS : 0;
      this.#stalls.set(link, { progress, busySince, ms });
      isActive ||= ms === 0 || running !== undefined;
      if (!running) {
        if (ms >= PING_AFTER_MS) link.ping(PING_AFTER_MS);
      } else if (ms > running.timeLimitMs + SLACK_MS) {
        if (this.#status?.isStopped) return this.#end('unresponsive', 'it was frozen by a signal', []);
        return this.#end('unresponsive', `it did not answer within ${ms} ms`, this.#suspects());
      }
    }
    if (isActive) void this.#checkMemory();
  }

  async #checkMemory(): Promise<void> {
    if (this.#isReadingStatus || this.pid === undefined) return;
    this.#isReadingStatus = true;
    this.#status = await processStatus(this.pid);
    this.#isReadingStatus = false;
    if (this.#hasEnded || this.#unloadDraining() || this.residentBytes <= this.settings.memory) return;
    const limit = `${Math.round(this.settings.memory / 2 ** 20)} MiB (runner.memory)`;
    this.#end('memory', `it took more than ${limit}`, this.#memorySuspects());
  }

  /**
   * Near the memory limit, unloads draining isolates, the largest first. Returns whether it has unloaded any. Isolates
   * that hold too little to be the cause are left alone.
   */
  #unloadDraining(): boolean {
    const { memory } = this.settings;
    let excess = this.residentBytes - memory * CROWDED_SHARE;
    if (excess <= 0) return false;
    const draining = this.isolates.filter(({ isDraining }) => isDraining).sort((a, b) => b.heapBytes - a.heapBytes);
    if (draining.reduce((sum, { heapBytes }) => sum + heapBytes, 0) < memory * LEAST_DRAINING_SHARE) return false;
    for (const isolate of draining) {
      if (excess <= 0) break;
      excess -= isolate.heapBytes;
      isolate.unload();
    }
    return true;
  }

  /**
   * The isolates to blame for a crash: the one whose turn has run longest, any whose turn began within 5 ms of that
   * one, and any whose turn has run for 250 ms.
   */
  #suspects(atLeastMs = 0): LinkClient[] {
    const now = performance.now();
    const turns = this.#links.flatMap(({ running, busySince }) =>
      running?.client ? [{ client: running.client, ms: now - busySince }] : [],
    );
    const longest = Math.max(...turns.map(({ ms }) => ms));
    return turns
      .filter(({ ms }) => ms >= atLeastMs && ms >= Math.min(longest - 5, SUSPICIOUS_MS))
      .map(({ client }) => client);
  }

  /**
   * The isolates to blame when the runner uses too much memory. First choice: those in a long turn. Next, if the heaps
   * make up over a third of the memory, the largest heap. Otherwise the busiest isolate, as a leak outside the heap.
   */
  #memorySuspects(): LinkClient[] {
    const running = this.#suspects(TICK_MS / 2);
    if (running.length > 0) return running;
    const { isolates } = this;
    const heaps = isolates.reduce((sum, { heapBytes }) => sum + heapBytes, 0);
    const measure = heaps > this.residentBytes / 3 ? 'heapBytes' : 'busyMs';
    return isolates.toSorted((a, b) => b[measure] - a[measure]).slice(0, 1);
  }

  #end(cause: RunnerEnd['cause'], message: string, suspects: LinkClient[]): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    clearInterval(this.#watchdog);
    this.#process.kill('SIGKILL');
    for (const link of this.#links) link.close();
    this.#ended({ cause, message, output: this.#output.trim() });
    const kind = cause === 'memory' ? 'runnerMemory' : 'crash';
    const culpritFault: Fault = { kind, message: `it brought down runner ${this.name}: ${message}`, tookRunner: true };
    const bystanderFault: Fault = { kind: 'runnerLost', message: `its runner ${this.name} ended: ${message}` };
    const { isolates } = this;
    // The suspects are told first, so that they have moved to another runner before the other isolates restart.
    for (const client of suspects) client.evicted(culpritFault);
    for (const client of isolates) if (!suspects.includes(client)) client.evicted(bystanderFault);
  }
}
