import {
  attachCall,
  type BridgedSession,
  type CallAttachment,
  type CallDelegate,
  type CallReport,
  type LegStatus,
  type ResumedCall,
  type Task,
} from '../rtclib/index.ts';
import type { Call } from './call.ts';
import { Deferred } from './deferred.ts';
import type { Leg } from './leg.ts';
import { writeSaved } from './saved-call.ts';

/** @internal Tells the host about one call: its bridged legs, its saved state, and whether it needs the plugin. */
export class HostLink implements CallDelegate {
  readonly attachment: CallAttachment;
  readonly #call: Call;
  /** The legs that were bridged last. */
  #pair: [Leg, Leg] | undefined;
  /** The JSON that the plugin has saved. */
  #state: string | undefined;
  #caughtUp: Deferred<void> | undefined;
  #hasComplained = false;

  constructor(call: Call, source: Task | { resumed: ResumedCall; pair: [Leg, Leg]; state: unknown }) {
    this.#call = call;
    if ('resumed' in source) {
      this.#pair = source.pair;
      this.#state = JSON.stringify(source.state);
    }
    this.attachment = 'resumed' in source ? source.resumed.attach(this) : attachCall(source, this);
  }

  /** Something to await, if the legs do not yet reflect the messages that the host has relayed. */
  get caughtUp(): PromiseLike<void> | undefined {
    return this.attachment.isBehind ? (this.#caughtUp ??= new Deferred()) : undefined;
  }

  save(state: unknown): void {
    const { legs, caller } = this.#call;
    const json = JSON.stringify(state ?? null) as string | undefined;
    if (json === undefined) throw new TypeError('save takes a value that JSON can hold');
    // Before the answer there is no bridged pair. The first leg stands in for both, so that the size is still checked.
    this.attachment.save(writeSaved(legs, this.#pair ?? [legs[0] as Leg, legs[0] as Leg], caller, json));
    this.#state = json;
  }

  report(): CallReport {
    const call = this.#call;
    const pair = this.#bridged();
    if (!pair) return { isIdle: false };
    this.#pair = pair;
    if (this.attachment.isKept) this.#saveAgain();
    return {
      bridged: [sessionOf(pair[0]), sessionOf(pair[1])],
      isIdle: call.isIdle && call.legs.every((leg) => (pair.includes(leg) ? leg.isIdle : leg.state === 'ended')),
      handler: call.handler,
      signal: call.takenSignal,
    };
  }

  relayed(): void {
    for (const leg of this.#pair ?? []) leg.leaveToHost();
  }

  attached(statuses: [LegStatus, LegStatus]): void {
    this.#pair?.forEach((leg, index) => leg.catchUp(statuses[index] as LegStatus));
    this.#wake();
  }

  ended(hungUp: string | undefined): void {
    this.#call.endedInHost(this.#pair ?? [], hungUp);
    this.#wake();
  }

  /** The bridged pair. It stays bridged after one leg ends, until the logic links the other leg to a new one. */
  #bridged(): [Leg, Leg] | undefined {
    const { caller, legs } = this.#call;
    const first = caller ?? legs.find(({ state, linked }) => state === 'established' && linked);
    const second = first?.linked;
    const known = this.#pair;
    if (known && known[0].linked === known[1] && (!first || known.includes(first)))
      return this.#mayBeBridged(known[0]) && this.#mayBeBridged(known[1]) ? known : undefined;
    const isUp = first?.state === 'established' && second?.state === 'established';
    return isUp && this.#mayBeBridged(first) && this.#mayBeBridged(second) ? [first, second] : undefined;
  }

  /**
   * Saves again, because the legs may have changed. If the state is now too large, the call goes on with the old one.
   */
  #saveAgain(): void {
    const { legs, caller, stateToSave } = this.#call;
    try {
      if (stateToSave) this.#state = JSON.stringify(stateToSave());
      if (this.#pair && this.#state !== undefined)
        this.attachment.save(writeSaved(legs, this.#pair, caller, this.#state));
    } catch (error) {
      if (!this.#hasComplained)
        console.warn('the call keeps the state that it had before: %s', (error as Error).message);
      this.#hasComplained = true;
    }
  }

  /** A leg of another `Call` is that one's to report. */
  #mayBeBridged({ call, isBeingJoined }: Leg): boolean {
    return call === this.#call && !isBeingJoined;
  }

  #wake(): void {
    this.#caughtUp?.settle();
    this.#caughtUp = undefined;
  }
}

const sessionOf = ({ invite, media }: Leg): BridgedSession => ({
  dialogueId: invite.dialogueId,
  rewritesOrigin: media.rewritesOrigin,
});
