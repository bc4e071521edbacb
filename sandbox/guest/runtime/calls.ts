import type { LegStatus, OfferedCall } from '../../contract/boundary/calls.ts';
import { ChurnMap } from '../../contract/churn-map.ts';
import { isObserved } from '../globals/abort.ts';
import type {
  BridgedSession,
  CallAttachment,
  CallDelegate,
  CallReport,
  ResumedCall,
  ResumedLeg,
} from '../rtclib/calls.ts';
import type { JsipSession, Task } from '../rtclib/types.ts';
import { GuestCall } from './call.ts';
import type { GuestDialogue } from './dialogue.ts';
import { readForkId } from './forks.ts';
import type { Runtime } from './runtime.ts';
import { TaskApi, type GuestTask } from './task.ts';

/** Captured now, since a plugin can replace the global. */
const WeakCall = WeakRef<GuestCall>;

/** Tells the host which legs are bridged, and hands it each call that needs nothing more from its plugin. */
export class Calls {
  readonly #runtime: Runtime;
  /**
   * The calls that the host is relaying, by the handle of each leg. They are held weakly, so a call that the plugin no
   * longer refers to takes almost no memory here. The plugin cannot notice that such a call was garbage-collected.
   */
  readonly #relayed = new ChurnMap<number, { deref(): GuestCall | undefined }>();
  #lastId = 0;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  isRelayed(handle: number): boolean {
    return this.#relayed.has(handle);
  }

  // From the plugin.

  open(task: Task, delegate: CallDelegate): GuestCall {
    return new GuestCall(this.#runtime, --this.#lastId, TaskApi.taskOf(task), delegate);
  }

  attach(call: GuestCall): void {
    const { outbox, dialogues, tasks } = this.#runtime;
    outbox.tell(['attach', call.id]);
    call.state = 'attaching';
    tasks.revive(call.task);
    for (const dialogue of call.pair ?? []) {
      dialogue.isMuted = true;
      dialogues.takeBack(dialogue);
    }
  }

  close(call: GuestCall): void {
    const { task, pair } = call;
    if (call.state === 'relayed') this.attach(call);
    if (call.state === 'attaching')
      for (const { handle } of pair ?? []) this.#relayed.set(handle, { deref: () => call });
    if (call.wasLinked && call.saved !== undefined) this.#runtime.outbox.tell(['saveCall', call.id, null]);
    call.state = 'closed';
    task.calls = task.calls?.length === 1 ? undefined : task.calls?.filter((other) => other !== call);
  }

  // From the host.

  attached(first: number, statuses: [LegStatus, LegStatus]): void {
    const call = this.#relayed.get(first)?.deref();
    if (!call) return;
    for (const dialogue of call.pair ?? []) {
      this.#relayed.delete(dialogue.handle);
      dialogue.isMuted = false;
    }
    if (call.state === 'closed') return;
    call.state = 'attached';
    this.#runtime.tasks.touch(call.task);
    this.#runtime.tasks.run(call.task, (all) => call.delegate.attached(all), statuses);
  }

  ended(first: number, second: number, hungUp: number): void {
    const { dialogues, tasks } = this.#runtime;
    const reference = this.#relayed.get(first);
    const call = reference?.deref();
    this.#relayed.delete(first);
    this.#relayed.delete(second);
    if (!call?.pair) return reference && tasks.countEnded();
    const { task, pair, state } = call;
    if (state === 'relayed') tasks.revive(task);
    if (state !== 'closed') call.state = 'attached';
    call.pair = call.saved = undefined;
    for (const dialogue of pair) dialogues.drop(dialogue);
    tasks.touch(task);
    const id = pair.find(({ handle }) => handle === hungUp)?.id;
    if (state !== 'closed') tasks.run(task, (session) => call.delegate.ended(session), id);
  }

  resume(number: number, { legs, isOver, saved }: OfferedCall, isTraced: boolean): void {
    const { tasks, dialogues, records, lifecycle, outbox } = this.#runtime;
    const task = tasks.create(number, `${legs[0].dialogue}~${legs[0].handle}`, isTraced);
    const pair: GuestCall['pair'] = [
      dialogues.restore(task, legs[0], isOver),
      dialogues.restore(task, legs[1], isOver),
    ];
    let call: GuestCall | undefined;
    const resumed = (index: 0 | 1): ResumedLeg => {
      const { record: id, ...leg } = legs[index];
      const record = id === undefined ? undefined : records.adopt(id);
      return { ...leg, dialogueId: pair[index].id, session: pair[index].session as JsipSession, record };
    };
    const attach = (delegate: CallDelegate): CallAttachment =>
      (call ??= Object.assign(new GuestCall(this.#runtime, number, task, delegate), {
        pair,
        firstRewrites: legs[0].rewritesOrigin,
        secondRewrites: legs[1].rewritesOrigin,
        saved,
        wasLinked: true,
      }));
    tasks.touch(task);
    // The task gets the records first, so that they are closed with it if `getInstance` throws.
    let offered: ResumedCall | undefined;
    tasks.run(task, () => void (offered = { legs: [resumed(0), resumed(1)], saved, attach }), task);
    tasks.run(task, lifecycle.instantiate, task);
    tasks.run(task, ({ slp }) => offered && slp?.resume?.(offered), task);
    if (call) return;
    // The task has failed. Like any failed task it ends its legs, so the call is not declined.
    if (task.endCode === 500) return outbox.tell(['saveCall', number, null]);
    outbox.tell(['decline', number]);
    for (const dialogue of pair) dialogues.drop(dialogue);
    tasks.finish(task);
  }

  // At the end of a turn.

  /**
   * Brings the host up to date with the task's calls. Returns `true` if the host relays them all and the task waits for
   * nothing else.
   */
  review(task: GuestTask): boolean {
    const calls = task.calls ?? [];
    let isIdle = !task.api.termNotify && (task.undos?.size ?? 0) === task.silentHolds;
    let isReferenced = task === this.#runtime.tasks.load || task.silentHolds > 0;
    for (const call of calls) {
      const report = this.#reportOf(call);
      if (report && call.state === 'attached') this.#link(call, report);
      if (call.isSaveDue && call.wasLinked && call.state !== 'closed') {
        this.#runtime.outbox.tell(['saveCall', call.id, call.saved ?? null]);
        call.isSaveDue = false;
      }
      isIdle &&= report !== undefined && isIdleCall(call, report);
      isReferenced ||= report?.signal !== undefined;
    }
    isIdle &&= !task.endCode && this.#dropOtherDialogues(task, calls);
    for (const call of calls) {
      if (isIdle && call.state === 'attached') this.#detach(call, isReferenced);
      else if (!isIdle && call.state === 'relayed') this.attach(call);
    }
    return isIdle;
  }

  /** Closes the calls of a task that has ended. */
  release(task: GuestTask): void {
    for (const call of task.calls ?? []) call.close();
  }

  #reportOf(call: GuestCall): CallReport | undefined {
    let report: CallReport | undefined;
    this.#runtime.tasks.run(call.task, ({ delegate }) => void (report = checked(delegate.report())), call);
    return report;
  }

  #link(call: GuestCall, { bridged }: CallReport): void {
    const { outbox, dialogues } = this.#runtime;
    const { pair, task, id } = call;
    if (!bridged) {
      if (pair) outbox.tell(['unlink', id]);
      return void (call.pair = undefined);
    }
    const [a, b] = bridged;
    const [firstRewrites, secondRewrites] = [a.rewritesOrigin, b.rewritesOrigin];
    const isSame = (dialogue: GuestDialogue, other: string): boolean =>
      other === dialogue.id || readForkId(other)[0] === dialogue.id;
    const isKnown = pair && isSame(pair[0], a.dialogueId) && isSame(pair[1], b.dialogueId);
    if (isKnown && firstRewrites === call.firstRewrites && secondRewrites === call.secondRewrites) return;
    const [first, second] = [dialogues.sessionOf(task, a.dialogueId), dialogues.sessionOf(task, b.dialogueId)];
    if (!first || !second || first === second) return isKnown ? undefined : this.#link(call, { isIdle: false });
    outbox.tell(['link', id, [first.handle, firstRewrites], [second.handle, secondRewrites]]);
    call.pair = [first, second];
    call.firstRewrites = firstRewrites;
    call.secondRewrites = secondRewrites;
    call.wasLinked = true;
    call.isSaveDue = call.saved !== undefined;
  }

  /**
   * Hands the task's unbridged dialogues to the host, which finishes ending them. Returns `false`, and hands over none,
   * if one of them is not already ending.
   */
  #dropOtherDialogues(task: GuestTask, calls: readonly GuestCall[]): boolean {
    const others: GuestDialogue[] = [];
    for (let dialogue = task.firstDialogue; dialogue; dialogue = dialogue.next) {
      const candidate = dialogue;
      if (!dialogue.isHeld || calls.some(({ pair }) => pair?.includes(candidate))) continue;
      if (!dialogue.session || !(dialogue.isEnding || dialogue.session.state === 'ended')) return false;
      others.push(dialogue);
    }
    for (const dialogue of others) {
      this.#runtime.outbox.tell(['release', dialogue.handle, 487, dialogue.seen]);
      this.#runtime.dialogues.drop(dialogue);
    }
    return true;
  }

  /**
   * Hands the call to the host to relay. `isReferenced` holds the call strongly, because its end has an effect even if
   * the plugin keeps none of its objects.
   */
  #detach(call: GuestCall, isReferenced: boolean): void {
    const [first, second] = call.pair as NonNullable<GuestCall['pair']>;
    const reference = isReferenced ? { deref: () => call } : new WeakCall(call);
    this.#runtime.outbox.tell(['detach', call.id, first.handle, second.handle]);
    call.state = 'relayed';
    for (const dialogue of [first, second]) {
      this.#relayed.set(dialogue.handle, reference);
      this.#runtime.dialogues.setAside(dialogue);
    }
    this.#runtime.tasks.run(call.task, ({ delegate }) => delegate.relayed(), call);
  }
}

function isIdleCall({ pair, state, task }: GuestCall, { isIdle, handler, signal }: CallReport): boolean {
  if (!pair || !isIdle || state === 'attaching' || state === 'closed' || isObserved(signal)) return false;
  return pair.every(
    ({ session, entry, isEnding }) =>
      session?.state === 'established' && !isEnding && (entry !== undefined || task.slp?.process === handler),
  );
}

/** A report comes from the plugin's own code. It is copied inside its task, so that a wrong one fails only that task. */
function checked({ bridged, isIdle, handler, signal }: CallReport): CallReport {
  return { bridged: bridged && [checkedSession(bridged[0]), checkedSession(bridged[1])], isIdle, handler, signal };
}

function checkedSession({ dialogueId, rewritesOrigin }: Record<keyof BridgedSession, unknown>): BridgedSession {
  if (typeof dialogueId !== 'string')
    throw new TypeError("a report's bridged must be two sessions, each with a dialogueId");
  return { dialogueId, rewritesOrigin: rewritesOrigin === true };
}
