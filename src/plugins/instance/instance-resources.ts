import type { FetchResult, Services } from '../../../sandbox/contract/boundary/services.ts';
import type { Event } from '../../../sandbox/contract/boundary/turn.ts';
import type { Timer } from '../../base/clock.ts';
import type { RelatedTask } from '../../calls/relids.ts';
import { fetchCall } from '../../services/fetch/fetcher.ts';
import { tapFetch } from '../../trace/taps.ts';
import type { Trace } from '../../trace/trace.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';

/** About what a timer or a relid takes of the host's memory. */
const ENTRY_BYTES = 256;

/** The timers, relids and service requests that the host keeps for one instance. */
export class InstanceResources {
  /** The tasks that want a say in transfers. */
  readonly transferWatchers = new Set<number>();
  readonly #scope: PluginScope;
  readonly #tell: (event: Event) => void;
  readonly #timers = new Map<number, { timer: Timer; task: number }>();
  readonly #relids = new Set<string>();
  readonly #calls = new Map<number, { controller: AbortController; task: number }>();
  /** How many timers and service requests each task has. */
  readonly #byTask = new Map<number, number>();

  constructor(scope: PluginScope, tell: (event: Event) => void) {
    this.#scope = scope;
    this.#tell = tell;
  }

  get #table(): Map<string, RelatedTask> {
    return this.#scope.context.relids.of(this.#scope.tenant);
  }

  get timers(): number {
    return this.#timers.size;
  }

  get relids(): number {
    return this.#relids.size;
  }

  get bytes(): number {
    return (this.#timers.size + this.#relids.size) * ENTRY_BYTES;
  }

  get isEmpty(): boolean {
    return this.#timers.size + this.#relids.size + this.#calls.size === 0;
  }

  hasAnyFor(task: number): boolean {
    return this.#byTask.has(task);
  }

  addTimer(id: number, ms: number, task: number): void {
    this.dropTimer(id);
    const timer = this.#scope.context.clock.after(ms, () => {
      this.dropTimer(id);
      this.#tell(['timer', id]);
    });
    this.#timers.set(id, { timer, task });
    this.#count(task, 1);
    this.#scope.tenant.quota.bytes += ENTRY_BYTES;
  }

  dropTimer(id: number): void {
    const entry = this.#timers.get(id);
    if (!entry) return;
    entry.timer.cancel();
    this.#timers.delete(id);
    this.#count(entry.task, -1);
    this.#scope.tenant.quota.bytes -= ENTRY_BYTES;
  }

  addRelid(relid: string, target: Omit<RelatedTask, 'slp'>): void {
    const { tenant, name } = this.#scope;
    if (this.#table.has(relid)) return;
    this.#relids.add(relid);
    this.#table.set(relid, { ...target, slp: name });
    tenant.quota.bytes += ENTRY_BYTES;
  }

  dropRelid(relid: string): void {
    const { tenant } = this.#scope;
    if (!this.#relids.delete(relid)) return;
    this.#table.delete(relid);
    tenant.quota.bytes -= ENTRY_BYTES;
  }

  addCall(id: number, service: keyof Services, call: unknown, task: number, trace: Trace | undefined): void {
    const controller = new AbortController();
    const fetched = trace && service === 'fetch' ? fetchCall.safeParse(call).data : undefined;
    const answered = trace && fetched && tapFetch(trace, fetched);
    this.#dropCall(id);
    this.#calls.set(id, { controller, task });
    this.#count(task, 1);
    void this.#scope.serviceRequests.make(service, call, controller.signal).then((outcome) => {
      answered?.(outcome[0]?.message ?? (outcome[1] as FetchResult));
      if (this.#dropCall(id)) this.#tell(['reply', id, ...outcome]);
    });
  }

  abortCall(id: number): void {
    this.#calls.get(id)?.controller.abort();
    this.#dropCall(id);
  }

  /** Service requests are not aborted, because a task that has finished may have sent a last notification. */
  dropAll(): void {
    for (const id of this.#timers.keys()) this.dropTimer(id);
    for (const relid of this.#relids) this.dropRelid(relid);
    for (const id of this.#calls.keys()) this.#dropCall(id);
  }

  #dropCall(id: number): boolean {
    const entry = this.#calls.get(id);
    if (entry) this.#count(entry.task, -1);
    return this.#calls.delete(id);
  }

  #count(task: number, change: number): void {
    const count = (this.#byTask.get(task) ?? 0) + change;
    if (count === 0) this.#byTask.delete(task);
    else this.#byTask.set(task, count);
  }
}
