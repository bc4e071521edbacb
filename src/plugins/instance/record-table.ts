import type { z } from 'zod';
import type { RecordOrder } from '../../../sandbox/contract/boundary/records.ts';
import { LOAD_TASK } from '../../../sandbox/contract/boundary/turn.ts';
import { CallRecord } from '../../charging/call-record.ts';
import { causeSchema, creditRequestSchema, detailsSchema } from '../../charging/details.ts';
import { tapDiameter } from '../../charging/diameter/tap.ts';
import type { PluginInstance } from './plugin-instance.ts';

/** About what a record takes of the host's memory, counted against its tenant. */
const RECORD_BYTES = 1024;

/** The call records of one version. None outlasts it. */
export class RecordTable {
  readonly #instance: PluginInstance;
  readonly #all = new Map<number, { record: CallRecord; anchor?: number }>();
  /** By the handle of the dialogue with which their time ends. */
  readonly #anchored = new Map<number, CallRecord>();

  constructor(instance: PluginInstance) {
    this.#instance = instance;
  }

  get size(): number {
    return this.#all.size;
  }

  execute(id: number, order: RecordOrder): void {
    if (order[0] === 'open') return this.#open(id, order[1]);
    const entry = this.#all.get(id);
    if (!entry) return;
    const { record } = entry;
    switch (order[0]) {
      case 'describe':
        return record.describe(this.#checked(detailsSchema, order[1]) ?? {});
      case 'reserve': {
        const request = this.#checked(creditRequestSchema, order[1]);
        return request ? record.reserve(request) : this.#instance.tell(['credit', id, 'failed']);
      }
      case 'answered':
        // A dialogue that has gone was cancelled as it was answered.
        if (entry.anchor !== undefined || !this.#instance.handles.has(order[1]) || this.#anchored.has(order[1])) return;
        this.#anchored.set((entry.anchor = order[1]), record);
        return record.answered();
      case 'release':
        return record.release();
      case 'close':
        return this.#close(id, this.#checked(causeSchema, order[1]) ?? '', 'plugin');
    }
  }

  dialogueEnded(handle: number): void {
    if (this.#anchored.size > 0) this.#anchored.get(handle)?.ended();
  }

  closeAll(cause: string): void {
    for (const id of this.#all.keys()) this.#close(id, cause, 'host');
  }

  #open(id: number, task: number): void {
    const instance = this.#instance;
    if (this.#all.has(id)) return;
    if (this.#all.size >= instance.scope.limits.dialogues)
      return instance.dispose({
        kind: 'limit',
        message: 'it has more call records than limits.dialogues',
        limit: 'dialogues',
      });
    const trace = instance.tracer.of(task);
    const record = new CallRecord(instance.scope, {
      tap: trace && tapDiameter(trace),
      tell: (what) => instance.tell(['credit', id, what]),
      cutOff: () => {
        const anchor = this.#all.get(id)?.anchor;
        // The load task may have many calls, of which only one is this record's.
        const legs = instance.handles.all.filter(
          ([handle, leg]) => handle === anchor || (leg.task === task && task !== LOAD_TASK),
        );
        for (const [, { dialogue }] of legs.toArray()) if (dialogue.session) dialogue.cutOff();
      },
    });
    this.#all.set(id, { record });
    instance.tenant.quota.bytes += RECORD_BYTES;
  }

  #close(id: number, cause: string, closedBy: 'plugin' | 'host'): void {
    const { record, anchor = 0 } = this.#all.get(id) ?? {};
    this.#all.delete(id);
    this.#anchored.delete(anchor);
    this.#instance.tenant.quota.bytes -= RECORD_BYTES;
    record?.close({ cause, closedBy });
  }

  #checked<Value>(schema: z.ZodType<Value>, value: unknown): Value | undefined {
    const { data, error } = schema.safeParse(value);
    const [issue] = error?.issues ?? [];
    if (issue)
      this.#instance.scope.reporter.line(
        'error',
        {},
        `a call record is given a wrong ${issue.path.join('.')}: ${issue.message}`,
      );
    return data;
  }
}
