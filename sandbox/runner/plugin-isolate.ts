import { readFileSync } from 'node:fs';
import ivm from 'isolated-vm';
import type { PluginScript } from '../contract/boundary/script.ts';
import { GUEST_SCRIPT_NAME, MAX_LOG_TEXT, type GuestEntries } from '../contract/boundary/turn.ts';
import { deadlineOf } from './deadline.ts';
import { ReplyKind } from './frames.ts';
import { StackMapper } from './stack-mapper.ts';
import type { TurnWatchdog } from './turn-watchdog.ts';

const guestScript = readFileSync(new URL('guest-script.js', import.meta.url), 'utf8');

/** V8's compiled form of the guest script, made by the first isolate of this thread for the others. */
let guestCache: ivm.ExternalCopy<ArrayBuffer> | undefined;

const COPY = { copy: true } as const;
const NO_TIMEOUT = {};

/**
 * The heap is measured once per this much CPU time. A measurement costs a tenth of a small turn, and a small turn
 * seldom grows the heap by much.
 */
const HEAP_SAMPLE_INTERVAL_MICROS = 1000;

/** A turn that the wall clock has stopped counts as paused if it ran for less than this share of its limit, less the slack. */
const PAUSED_SHARE = 0.9;
const PAUSED_SLACK_MS = 150;

type Timeout = { timeout?: number };

export interface Outcome {
  kind: (typeof ReplyKind)[keyof typeof ReplyKind];
  text: string;
  /** After a failure: how long the request has run. */
  ranMs?: number;
}

/** One instance of a plugin, in an isolate of its own. Only strings go in and out. */
export class PluginIsolate {
  readonly #id: number;
  readonly #watchdog: TurnWatchdog;
  readonly #isolate: ivm.Isolate;
  readonly #mapper: StackMapper;
  #entries: { [Name in keyof GuestEntries]: ivm.Reference<GuestEntries[Name]> } | undefined;
  #cpuTime = 0n;
  #microsSinceSample = Infinity;
  #heapKiB = 0;

  constructor(id: number, { sourceMap }: PluginScript, memoryMiB: number, watchdog: TurnWatchdog) {
    this.#id = id;
    this.#watchdog = watchdog;
    this.#mapper = new StackMapper(sourceMap);
    this.#isolate = new ivm.Isolate({
      memoryLimit: memoryMiB,
      // The guest reports rejections itself, with their task. Without this handler, a later turn would throw them.
      onUnhandledRejection: () => undefined,
      // V8 has lost control of the isolate, and only the end of the process frees it.
      onCatastrophicError: () => process.kill(process.pid, 'SIGABRT'),
    });
    watchdog.register(id, this.#isolate);
  }

  get isDisposed(): boolean {
    return this.#isolate.isDisposed;
  }

  /** Evaluates the guest, and hands it the plugin's code, which first runs in a turn. */
  prepare({ code }: PluginScript, timeout: number): Outcome {
    return this.#guarded(timeout, true, () => {
      const context = this.#isolate.createContextSync();
      const cache = guestCache ? { cachedData: guestCache } : { produceCachedData: true };
      const guest = this.#isolate.compileScriptSync(guestScript, { filename: GUEST_SCRIPT_NAME, ...cache });
      guestCache ??= (guest as ivm.CachedDataResult).cachedData;
      const entries = guest.runSync(context, {
        timeout,
        reference: true,
        release: true,
      }) as ivm.Reference<GuestEntries>;
      this.#entries = {
        deliver: entries.getSync('deliver', { reference: true }),
        collect: entries.getSync('collect', { reference: true }),
      };
      this.#isolate
        .compileScriptSync(code, { filename: this.#mapper.scriptName })
        .runSync(context, { timeout, release: true, reference: true });
      return { kind: ReplyKind.ok, text: '' };
    });
  }

  turn(events: string, timeLimitMs: number, maxLength: number, isTraced: boolean): Outcome {
    return this.#guarded(timeLimitMs, isTraced, (timeLeft) => {
      if (!this.#entries) throw new Error('the isolate is not prepared');
      const { deliver, collect } = this.#entries;
      // Promise jobs run as each call returns, within its time-out.
      for (let text = events; deliver.applySync(undefined, [{ text }], { ...timeLeft(), arguments: COPY });) text = '';
      const commands = collect.applySync(undefined, [], { ...timeLeft(), result: COPY })?.text;
      if (commands === undefined) throw new Error('the plugin has broken the runtime inside its isolate');
      if (commands.length > maxLength) return { kind: ReplyKind.tooLong, text: '' };
      return { kind: ReplyKind.ok, text: this.#mapper.rewrite(commands) };
    });
  }

  /** The CPU time since the last call, and the memory in use. */
  usage(): { cpuMicros: number; heapKiB: number } {
    if (this.isDisposed) return { cpuMicros: 0, heapKiB: 0 };
    const before = this.#cpuTime;
    this.#cpuTime = this.#isolate.cpuTime;
    const cpuMicros = Number(this.#cpuTime - before) / 1000;
    if ((this.#microsSinceSample += cpuMicros) >= HEAP_SAMPLE_INTERVAL_MICROS) {
      const heap = this.#isolate.getHeapStatisticsSync();
      this.#heapKiB = (heap.used_heap_size + heap.externally_allocated_size) / 1024;
      this.#microsSinceSample = 0;
    }
    return { cpuMicros, heapKiB: this.#heapKiB };
  }

  dispose(): void {
    try {
      this.#isolate.dispose();
    } catch {
      // The watchdog or isolated-vm has disposed of it already.
    }
  }

  /**
   * Only isolated-vm's time-out gives a stack, so a traced request uses that. The watchdog stops all others. After any
   * failure the isolate may be halfway through the runtime's own code, so it is disposed of.
   */
  #guarded(timeLimitMs: number, isTraced: boolean, action: (timeLeft: () => Timeout) => Outcome): Outcome {
    const deadline = isTraced ? deadlineOf(performance.now(), timeLimitMs) : Infinity;
    let outcome: Outcome;
    this.#watchdog.begin(this.#id, isTraced ? 0 : timeLimitMs);
    try {
      outcome = action(() => (isTraced ? timeUntil(deadline) : NO_TIMEOUT));
    } catch (error) {
      outcome = { kind: this.#kindOfFailure(deadline, timeLimitMs), text: this.#mapper.rewrite(insideIsolate(error)) };
    }
    if (this.#watchdog.end()) outcome = { kind: ReplyKind.timeout, text: '' };
    if (outcome.kind === ReplyKind.ok) return outcome;
    this.dispose();
    return { ...outcome, ranMs: this.#watchdog.ranMs };
  }

  /** isolated-vm disposes of an isolate by itself only at the memory limit. Its timer may fire a little early. */
  #kindOfFailure(deadline: number, timeLimitMs: number): Outcome['kind'] {
    if (this.isDisposed) return ReplyKind.outOfMemory;
    if (performance.now() <= deadline - 2) return ReplyKind.broken;
    const wasPaused = this.#watchdog.ranMs < timeLimitMs * PAUSED_SHARE - PAUSED_SLACK_MS;
    return wasPaused ? ReplyKind.paused : ReplyKind.timeout;
  }
}

function timeUntil(deadline: number): Timeout {
  const timeout = Math.ceil(deadline - performance.now());
  if (timeout < 1) throw new Error('the turn has used up its time');
  return { timeout };
}

function insideIsolate(error: unknown): string {
  const text = error instanceof Error ? (error.stack ?? error.message) : String(error);
  const lines = text.slice(0, MAX_LOG_TEXT).split('\n');
  return lines.filter((line) => !line.startsWith('    at ') || line.includes('bundle-')).join('\n');
}
