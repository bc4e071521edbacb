import type { Call } from '../calls/call.ts';
import type { Leg } from '../calls/leg.ts';
import { isSipParty } from '../dialogue/interfaces.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Step } from './pacer.ts';

const RETRY_MS = 1000;
/** The peer knows no such call (RFC 5057 §5.1). */
const GONE = [404, 410, 416, 481, 482, 483, 484, 485, 502, 604];
/** The request may not have reached the peer. */
const UNREACHED = [undefined, 408, 480, 503, 504];

interface Party {
  readonly leg: Leg;
  readonly dialogue: Dialogue;
  method: 'UPDATE' | 'OPTIONS';
  state: 'due' | 'asked' | 'confirmed';
  firstAskedAt?: number;
}

/**
 * Asks each party of a restored call whether it is still in the call, with a request that changes nothing. Calls that are
 * joined by loopbacks are checked as one.
 */
export class PartyCheck {
  readonly #calls: Call[];
  readonly #parties: Party[];
  readonly #graceMs: number;
  readonly #failed: () => void;
  #isOver = false;

  constructor(calls: Call[], graceMs: number, failed: () => void) {
    this.#calls = calls;
    this.#graceMs = graceMs;
    this.#failed = failed;
    this.#parties = calls
      .flatMap(({ legs }) => legs.filter(({ session }) => session.state === 'established'))
      .map((leg) => {
        const lacksUpdate = isSipParty(leg.dialogue.peer) && leg.allow !== undefined && !/\bUPDATE\b/i.test(leg.allow);
        return { leg, dialogue: leg.dialogue, method: lacksUpdate ? 'OPTIONS' : 'UPDATE', state: 'due' };
      });
  }

  readonly step: Step = () => {
    let result: 'sent' | 'waiting' = 'waiting';
    this.#review();
    for (const party of this.#isOver ? [] : this.#parties) {
      const { dialogue, state, method } = party;
      if (state !== 'due' || dialogue.peer.isAwayFrom?.(dialogue.id)) continue;
      party.state = 'asked';
      party.firstAskedAt ??= dialogue.context.clock.now();
      dialogue.sendOwn(method, (code) => queueMicrotask(() => this.#heard(party, code)));
      result = 'sent';
    }
    return this.#isOver ? 'done' : result;
  };

  #heard(party: Party, code: number | undefined): void {
    const { dialogue, method, firstAskedAt = 0 } = party;
    const { clock } = dialogue.context;
    // A proxy passes a 503 on as 500 (RFC 3261 §16.7). A phone may also answer so to a method that it does not expect.
    const isServerError = code === 500 && dialogue.peer.speaksSip === true;
    const isUnreached = isServerError || UNREACHED.includes(code);
    if (isServerError) party.method = 'OPTIONS';
    if (isUnreached && clock.now() - firstAskedAt < this.#graceMs) {
      clock.after(RETRY_MS, () => (party.state = 'due'));
    } else if (isUnreached || GONE.includes(code ?? 0)) {
      if (party.leg.dialogue === dialogue) dialogue.expire();
    } else if ((code === 405 || code === 501) && method === 'UPDATE' && dialogue.peer.speaksSip) {
      // A peer checks the method before it looks for the dialogue (RFC 3261 §8.2.1).
      [party.method, party.state] = ['OPTIONS', 'due'];
    } else {
      party.state = 'confirmed';
    }
    this.#review();
  }

  #review(): void {
    if (this.#isOver) return;
    const hasLeft = this.#parties.some(({ leg }) => !leg.isEstablished);
    // A leg that has been transferred has heard from its party.
    const isConfirmed = this.#parties.every(
      ({ leg, dialogue, state }) => state === 'confirmed' || leg.dialogue !== dialogue,
    );
    if (!hasLeft && !isConfirmed) return;
    this.#isOver = true;
    if (hasLeft) this.#failed();
    for (const record of this.#calls.flatMap(({ records }) => records)) {
      if (hasLeft) record.endUnconfirmed();
      else record.confirm();
    }
  }
}
