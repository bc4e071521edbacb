import type { Call } from '../../calls/call.ts';
import type { Leg } from '../../calls/leg.ts';
import { offerOf } from '../../calls/offer.ts';
import type { Resumer } from '../../calls/resumption-queue.ts';
import type { Failure } from '../scope/failure.ts';
import type { CallEntry } from './attached-calls.ts';
import type { PluginInstance } from './plugin-instance.ts';

/** How calls come to an instance from an earlier one, and how they leave it when it stops. */
export class CallHandover implements Resumer {
  readonly #instance: PluginInstance;
  /** The offered calls that the guest has yet to handle. `event` is the position of each one's `resume` event. */
  #unhandled: { call: Call; event: number }[] = [];

  constructor(instance: PluginInstance) {
    this.#instance = instance;
  }

  resume(call: Call): boolean {
    const instance = this.#instance;
    const { handles, calls, records, sandbox, scope, tracer, version } = instance;
    const { pair, isUp, trace } = call;
    // A call that was being resumed when an instance failed may have caused the failure. It is offered alone, so that
    // another failure does not count against other calls.
    const mustWait = this.#unhandled[0] && call.failedResumes + this.#unhandled[0].call.failedResumes > 0;
    if (!pair || mustWait || !instance.hasRoomForCall) return false;
    const task = handles.newHandle();
    const offer = offerOf(call, pair, (leg) => {
      const handle = isUp ? handles.adoptLeg(leg, task) : handles.newHandle();
      return { handle, record: leg.record || leg.hadRecord ? -handle : undefined };
    });
    const [first, second] = offer.legs;
    calls.resume(call, task, first.handle, second.handle);
    if (trace) tracer.follow(task, trace);
    trace?.note('log', `offered to version ${version.number}`, 'A new instance of the plugin is given the call');
    instance.startTask(['resume', task, offer, trace !== undefined]);
    this.#unhandled.push({ call, event: sandbox.posted });
    if (!isUp) return true;
    records.adopt(-first.handle, pair[0], task);
    records.adopt(-second.handle, pair[1], task);
    scope.reporter.stats.callsOffered++;
    return true;
  }

  /** Call after each turn. */
  noteProgress(): void {
    const { posted, queued } = this.#instance.sandbox;
    if (this.#unhandled.length === 0) return;
    for (const { call, event } of this.#unhandled) if (event <= posted - queued) call.failedResumes = 0;
    this.#unhandled = this.#unhandled.filter(({ event }) => event > posted - queued);
  }

  /** The plugin has declined a call that it was offered. The host relays the call until it ends. */
  decline(id: number): void {
    const { calls, records } = this.#instance;
    const entry = calls.find(id);
    // `resume` numbers the two legs directly after the call itself.
    const [first, second] = [id + 1, id + 2];
    const isAsOffered =
      entry?.first === first && entry.second === second && (entry.call.attachment !== entry || !entry.call.isRelayed);
    if (isAsOffered) {
      const { call } = entry;
      const isAttached = call.attachment === entry && call.isBridged;
      calls.forget(entry);
      call.save(undefined);
      if (isAttached) this.#forgetLegs(entry);
      if (isAttached) Object.assign(call, { onFailure: 'auto' }).detach();
    }
    records.release(-first);
    records.release(-second);
  }

  /** The instance has stopped. Its bridged calls go on if `onFailure` allows, and all its other dialogues end. */
  leave(failure: Failure | undefined): void {
    const { handles, calls, records, scope, onFailure } = this.#instance;
    const policy = scope.calls.isClosed ? 'end' : onFailure;
    const { bridged } = calls;
    const goesOn = ({ call }: CallEntry): boolean => policy !== 'end' && call.outlivesInstance;
    const survivors = new Set<Call>();
    for (const entry of bridged.filter(goesOn)) {
      survivors.add(entry.call);
      this.#forgetLegs(entry);
    }
    if (failure?.kind) for (const { call } of this.#unhandled) call.failedResumes++;
    const isKept = (leg: Leg): boolean => survivors.has(leg.call) && leg.call.linkedTo(leg) !== undefined;
    records.closeAll(failure ? 'pluginFailed' : 'pluginStopped', isKept);
    handles.releaseAll(failure ? 500 : 503);
    for (const { call } of bridged) {
      if (call.isUp) this.#noteOutlived(call, failure);
      call.detach();
      if (policy === 'keep') scope.calls.resumptions.add(call);
      else call.save(undefined);
    }
  }

  #forgetLegs({ first, second }: CallEntry): void {
    this.#instance.handles.forget(first);
    this.#instance.handles.forget(second);
  }

  #noteOutlived(call: Call, failure: Failure | undefined): void {
    const { scope, version } = this.#instance;
    const what = `version ${version.number} has ${failure ? 'stopped' : 'been unloaded'}`;
    if (!call.hasOutlived) scope.reporter.stats.callsOutlived++;
    call.hasOutlived = true;
    call.trace?.note(
      'log',
      `${what}; the call goes on`,
      `The host relays the call${failure ? `: ${failure.message}` : ''}`,
    );
  }
}
