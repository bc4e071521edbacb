import type { ApiAnswer, ApiCall } from '../../sandbox/contract/boundary/api.ts';
import { LOAD_TASK } from '../../sandbox/contract/boundary/turn.ts';
import type { Request } from '../../sandbox/contract/protocol/message.ts';
import { refusalOf, type Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Peer } from '../dialogue/interfaces.ts';
import type { Hide } from './redact.ts';
import type { TraceRing } from './ring.ts';
import { LegTap, tapRequest } from './taps.ts';
import type { Trace } from './trace.ts';

/** Whose tasks a tracer follows. */
export interface TraceSource {
  readonly ring: TraceRing;
  readonly slp: string;
  readonly version: number;
  /** Takes the plugin's secrets out of a text. */
  readonly hide: Hide;
}

/** The traces of one instance's tasks. For an untraced task, each method costs one look-up in a small map. */
export class Tracer {
  readonly #source: TraceSource;
  /**
   * By task. An entry stays until the ring evicts the trace, so that work after a task's last dialogue is traced too.
   */
  readonly #traces = new Map<number, Trace>();

  constructor(source: TraceSource) {
    this.#source = source;
  }

  of(task: number): Trace | undefined {
    return this.#traces.get(task);
  }

  /** A peer's dialogue has come to a task. Returns the trace that it is in, if any. */
  adopted(task: number, dialogue: Dialogue, request: Request, isNew: boolean): Trace | undefined {
    const trace = isNew ? this.#begin(task, dialogue.peer.id, request) : this.#find(task, dialogue, request);
    if (trace) dialogue.watch(LegTap.on(trace, dialogue.peer, dialogue.id))?.message('in', request, request.Type);
    return trace;
  }

  /** A task starts a dialogue. Call before its first request is sent. */
  opened(task: number, dialogue: Dialogue, request: Request): Trace | undefined {
    const trace = this.#find(task, dialogue, request);
    if (trace) dialogue.watch(LegTap.on(trace, dialogue.peer, dialogue.id));
    return trace;
  }

  /** The task carries on a trace that a task of an earlier instance has begun. */
  follow(task: number, trace: Trace): void {
    if (this.#source.ring.get(trace.heading.id)) keep(this.#traces, task, trace);
  }

  /** If the HTTP request is traced, returns a function to call with its answer. */
  requested(task: number, call: ApiCall, method: string): ((answer?: ApiAnswer) => void) | undefined {
    const first = { Type: 'HTTP', From: call.remoteAddress, 'Request-URI': call.url };
    // The `access` plugin is not traced, because it only decides on requests for other plugins.
    const trace = this.#source.slp === 'access' ? undefined : this.#begin(task, '', first);
    return trace && tapRequest(trace, call, method);
  }

  /**
   * Finds or starts the trace for a dialogue. Each dialogue of the load task is traced separately. An untraced task
   * starts a trace when it has a dialogue with the user that the filter names.
   */
  #find(task: number, { peer }: Dialogue, request: Request): Trace | undefined {
    const { user } = this.#source.ring.filter;
    if (task === LOAD_TASK) return this.#begin(undefined, peer.id, request);
    return this.of(task) ?? (user !== '' && peer.id.includes(user) ? this.#begin(task, peer.id, request) : undefined);
  }

  #begin(
    task: number | undefined,
    userid: string,
    first: Pick<Request, 'From' | 'Request-URI'> & { Type: string },
  ): Trace | undefined {
    const { ring, slp, version, hide } = this.#source;
    const { Type: method, From: from, 'Request-URI': to } = first;
    if (!ring.wants(slp, method, userid, from, to)) return undefined;
    const heading = { slp, version, method, from, to };
    const trace = ring.begin(heading, hide);
    if (task !== undefined) keep(this.#traces, task, trace);
    return trace;
  }
}

/**
 * A separate function, so that the trace's callback refers only to the map and does not keep a stopped instance alive.
 */
function keep(traces: Map<number, Trace>, task: number, trace: Trace): void {
  traces.set(task, trace);
  trace.onEvicted = () => traces.delete(task);
}

/** Traces a request that was refused before it reached a plugin. Its sender needs that trace most. */
export function traceRefusal(ring: TraceRing, peer: Peer, request: Request, refusal: Refusal): void {
  const { Type: method, From: from, 'Request-URI': to } = request;
  if (!ring.wants('', method, peer.id, from, to)) return;
  const tap = LegTap.on(
    ring.begin({ slp: '', method, from, to }, (text) => text),
    peer,
    request.DialogueID,
    false,
  );
  tap?.message('in', request, method);
  tap?.message('out', refusalOf(request, refusal), method);
  tap?.closed();
}
