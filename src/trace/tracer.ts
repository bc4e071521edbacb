import type { ApiAnswer, ApiCall } from '../../sandbox/contract/api.ts';
import type { Request } from '../../sandbox/contract/message.ts';
import { refusalOf, type Refusal } from '../../sandbox/contract/status.ts';
import { LOAD_TASK } from '../../sandbox/contract/turn.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import type { Peer } from '../jsip/parties.ts';
import type { Version } from '../registry/version.ts';
import type { Tenant } from '../tenants/tenant.ts';
import { LegTap, tapRequest } from './taps.ts';
import type { Trace } from './trace.ts';

/** The traces of one version's tasks. For a task that has none, each method costs one look into a small table. */
export class Tracer {
  readonly #version: Version;
  /** By task, for as long as the ring keeps them: what a task does after its last dialogue still belongs. */
  readonly #traces = new Map<number, Trace>();

  constructor(version: Version) {
    this.#version = version;
  }

  of(task: number): Trace | undefined {
    return this.#traces.get(task);
  }

  /** A peer's dialogue has come to a task. Returns whether it is traced. */
  adopted(task: number, dialogue: Dialogue, request: Request, isNew: boolean): boolean {
    const trace = isNew ? this.#begin(task, dialogue.peer.id, request) : this.#find(task, dialogue, request);
    if (!trace) return false;
    dialogue.watch(LegTap.on(trace, dialogue.peer, dialogue.id))?.message('in', request, request.Type);
    return true;
  }

  /** A task starts a dialogue. Call before its first request is sent. */
  opened(task: number, dialogue: Dialogue, request: Request): void {
    const trace = this.#find(task, dialogue, request);
    if (trace) dialogue.watch(LegTap.on(trace, dialogue.peer, dialogue.id));
  }

  /** Returns what takes the answer, if the request is traced. */
  requested(task: number, call: ApiCall, method: string): ((answer?: ApiAnswer) => void) | undefined {
    const first = { Type: 'HTTP', From: call.remoteAddress, 'Request-URI': call.url };
    // That plugin is only asked about the requests for others.
    const trace = this.#version.plugin.name === 'access' ? undefined : this.#begin(task, '', first);
    return trace && tapRequest(trace, call, method);
  }

  /** Each dialogue of the load task stands by itself. So does one of the user that tracing is narrowed to. */
  #find(task: number, { peer }: Dialogue, request: Request): Trace | undefined {
    const { user } = this.#version.tenant.traces.narrowing;
    if (task === LOAD_TASK) return this.#begin(undefined, peer.id, request);
    return this.of(task) ?? (user !== '' && peer.id.includes(user) ? this.#begin(task, peer.id, request) : undefined);
  }

  #begin(
    task: number | undefined,
    userid: string,
    first: Pick<Request, 'From' | 'Request-URI'> & { Type: string },
  ): Trace | undefined {
    const { tenant, plugin, release } = this.#version;
    const { Type: method, From: from, 'Request-URI': to } = first;
    if (!tenant.traces.wants(plugin.name, method, userid, from, to)) return undefined;
    const heading = { slp: plugin.name, version: release.number, method, from, to };
    const trace = tenant.traces.begin(heading, plugin.reporter.withoutSecrets);
    if (task !== undefined) keep(this.#traces, task, trace);
    return trace;
  }
}

/** Apart, so that the trace holds on to the table alone, and not to a version that has gone. */
function keep(traces: Map<number, Trace>, task: number, trace: Trace): void {
  traces.set(task, trace);
  trace.onEvicted = () => traces.delete(task);
}

/** A request that reaches no plugin is the one that its sender most wants to see. */
export function traceRefusal({ traces }: Tenant, peer: Peer, request: Request, refusal: Refusal): void {
  const { Type: method, From: from, 'Request-URI': to } = request;
  if (!traces.wants('', method, peer.id, from, to)) return;
  const tap = LegTap.on(
    traces.begin({ slp: '', method, from, to }, (text) => text),
    peer,
    request.DialogueID,
    false,
  );
  tap?.message('in', request, method);
  tap?.message('out', refusalOf(request, refusal), method);
  tap?.closed();
}
