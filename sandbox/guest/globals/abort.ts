/** `AbortController` and `AbortSignal` (DOM Standard §3), with `abort` as the only event. */
import { runtime } from '../runtime/current-runtime.ts';

interface AbortEvent {
  type: 'abort';
  target: AbortSignal;
}
type Listener = (event: AbortEvent) => void;

let signalAbort: (signal: AbortSignal, reason: unknown) => void;
let hasListeners: (signal: object) => boolean;

/** Whether aborting the signal would run any of the plugin's code. */
export const isObserved = (signal: object | undefined): boolean => signal !== undefined && hasListeners(signal);

export class AbortSignal {
  onabort: Listener | null = null;
  readonly #listeners = new Set<Listener>();
  /** The signals from `any` that follow this one. */
  readonly #dependents: AbortSignal[] = [];
  #reason: unknown;

  static {
    signalAbort = (signal, reason) => {
      if (signal.aborted) return;
      signal.#reason = reason === undefined ? new DOMException('This operation was aborted', 'AbortError') : reason;
      const event = { type: 'abort', target: signal } as const;
      for (const listener of [signal.onabort, ...signal.#listeners]) listener?.call(signal, event);
      signal.#listeners.clear();
      for (const dependent of signal.#dependents.splice(0)) signalAbort(dependent, signal.#reason);
    };
    hasListeners = (signal) =>
      !(#listeners in signal) ||
      (!signal.aborted &&
        (signal.onabort !== null || signal.#listeners.size > 0 || signal.#dependents.some(hasListeners)));
  }

  static abort(reason?: unknown): AbortSignal {
    const signal = new AbortSignal();
    signalAbort(signal, reason);
    return signal;
  }

  static timeout(ms: number): AbortSignal {
    const signal = new AbortSignal();
    const expire = (): void => signalAbort(signal, new DOMException('The operation timed out', 'TimeoutError'));
    runtime().timers.set(expire, ms, 'weak');
    return signal;
  }

  static any(sources: Iterable<AbortSignal>): AbortSignal {
    const signal = new AbortSignal();
    for (const source of sources) {
      if (source.aborted) signalAbort(signal, source.reason);
      else source.#dependents.push(signal);
    }
    return signal;
  }

  get aborted(): boolean {
    return this.#reason !== undefined;
  }

  get reason(): unknown {
    return this.#reason;
  }

  throwIfAborted(): void {
    if (this.aborted) throw this.#reason;
  }

  addEventListener(type: string, listener: Listener): void {
    if (type === 'abort') this.#listeners.add(listener);
  }

  removeEventListener(type: string, listener: Listener): void {
    if (type === 'abort') this.#listeners.delete(listener);
  }
}

export class AbortController {
  readonly signal = new AbortSignal();

  abort(reason?: unknown): void {
    signalAbort(this.signal, reason);
  }
}
