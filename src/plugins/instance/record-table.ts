import type { z } from 'zod';
import type { RecordOrder } from '../../../sandbox/contract/boundary/records.ts';
import type { Leg } from '../../calls/leg.ts';
import { CallRecord, type RecordListener } from '../../charging/call-record.ts';
import { causeSchema, creditRequestSchema, detailsSchema } from '../../charging/details.ts';
import { tapDiameter } from '../../charging/diameter/tap.ts';
import type { PluginInstance } from './plugin-instance.ts';

interface Entry {
  record: CallRecord;
  /** From the answer on: the paying party's leg. */
  leg?: Leg;
}

/** The call records that one instance has open, by the guest's ids for them. */
export class RecordTable {
  readonly #instance: PluginInstance;
  readonly #all = new Map<number, Entry>();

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
      case 'reserve':
      case 'reserveAgain': {
        const request = this.#checked(creditRequestSchema, order[1]);
        return request ? record[order[0]](request) : this.#instance.tell(['credit', id, 'failed']);
      }
      case 'answered': {
        const leg = this.#instance.handles.legOf(order[1]);
        // If the leg no longer exists, it was cancelled at the moment when it was answered.
        if (entry.leg || !leg || leg.record?.isClosed === false) return;
        entry.leg = leg;
        leg.record = record;
        leg.changed();
        return order[2] == null ? record.answered() : this.#timeTalk(record, order[2]);
      }
      case 'release':
        return record.release();
      case 'close':
        this.#all.delete(id);
        return record.close({ cause: this.#checked(causeSchema, order[1]) ?? '', closedBy: 'plugin' });
    }
  }

  /** Takes over the open record of a resumed call's leg, if any. Call after the guest has been told of the call. */
  adopt(id: number, leg: Leg, task: number): void {
    if (leg.record?.isClosed !== false) return;
    this.#all.set(id, { record: leg.record, leg });
    leg.record.listen(this.#listenerFor(id, task));
  }

  /** The guest has declined the record's call. The record is closed here, unless the call will now close it itself. */
  release(id: number): void {
    const { record, leg } = this.#all.get(id) ?? {};
    this.#all.delete(id);
    if (leg?.call.attachment) record?.close({ cause: leg.call.hangUpCause(leg) ?? 'released', closedBy: 'host' });
  }

  /** Closes every record, except those whose leg passes `isKept`. */
  closeAll(cause: string, isKept: (leg: Leg) => boolean): void {
    for (const { record, leg } of this.#all.values())
      if (!leg || !isKept(leg)) record.close({ cause: leg?.call.hangUpCause(leg) ?? cause, closedBy: 'host' });
    this.#all.clear();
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
    this.#all.set(id, {
      record: new CallRecord(instance.scope, this.#listenerFor(id, task), trace && tapDiameter(trace)),
    });
  }

  #timeTalk(record: CallRecord, calleeHandle: number): void {
    const callee = this.#instance.handles.legOf(calleeHandle);
    if (callee?.isForwarded) return record.passedOn('forwarded');
    record.answered();
    if (callee?.isEstablished) callee.ratedIn = record;
    else record.ended();
  }

  #listenerFor(id: number, task: number): RecordListener {
    const instance = this.#instance;
    return {
      tell: (what) => instance.tell(['credit', id, what]),
      cutOff: () => {
        for (const call of new Set([this.#all.get(id)?.leg?.call, instance.calls.ofTask(task)])) call?.end();
      },
    };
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
