/** The server transaction (RFC 3261 §17.2, updated by RFC 6026). */
import type { Timer } from '../../../base/clock.ts';
import type { Tap } from '../../../dialogue/interfaces.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Bytes, SipMessage } from '../syntax/message.ts';
import { isReliable, isSecureHop, returnHop, type Flow, type Hop } from '../transport/flow.ts';
import type { IncomingRequest } from './incoming-request.ts';
import type { Transactions } from './layer.ts';
import type { Movable, Mover } from './movable.ts';
import { RetransmitTimer, T2, T4, TRANSACTION_MS } from './retransmit-timer.ts';

type State =
  | 'trying' // any request but INVITE
  | 'answered'
  | 'proceeding' // INVITE
  | 'accepted' // the user agent retransmits the 2xx, and gets the ACK
  | 'completed' // the failure is retransmitted until its ACK comes
  | 'confirmed'
  | 'terminated';

type Input = 'provisional' | 'success' | 'failure' | 'repeat' | 'ack' | 'timeout';
type Action = 'send' | 'sendAgain' | 'forget' | 'timerG' | 'timerI' | 'timerJ' | 'timerL';

const TABLE: Record<State, Partial<Record<Input, [next: State, ...actions: Action[]]>>> = {
  trying: {
    provisional: ['trying', 'send'],
    success: ['answered', 'send', 'timerJ'],
    failure: ['answered', 'send', 'timerJ'],
    repeat: ['trying', 'sendAgain'],
  },
  answered: { repeat: ['answered', 'sendAgain'], timeout: ['terminated'] },
  proceeding: {
    provisional: ['proceeding', 'send'],
    success: ['accepted', 'send', 'forget', 'timerL'],
    failure: ['completed', 'send', 'timerG'],
    repeat: ['proceeding', 'sendAgain'],
  },
  accepted: { timeout: ['terminated'] },
  completed: { repeat: ['completed', 'sendAgain'], ack: ['confirmed', 'forget', 'timerI'], timeout: ['terminated'] },
  confirmed: { ack: ['confirmed'], timeout: ['terminated'] },
  terminated: {},
};

export class ServerTransaction implements Movable {
  /** Handles a CANCEL that arrives before the final response. */
  onCancel: ((cancel: IncomingRequest) => void) | undefined;
  /** The tag that the responses add to `To`, if they add one. */
  tag: Bytes = '';
  tap: Tap | undefined;
  hop: Hop;
  readonly tenant: Tenant;
  readonly #layer: Transactions;
  readonly #key: string;
  readonly #isReliable: boolean;
  #state: State;
  #response: Bytes = '';
  #weight: number;
  #timer: Timer | undefined;
  #mover: Mover | undefined;

  constructor(layer: Transactions, tenant: Tenant, key: string, isInvite: boolean, flow: Flow, hop: Hop) {
    this.#layer = layer;
    this.tenant = tenant;
    this.#key = key;
    this.hop = hop;
    this.#isReliable = isReliable(flow);
    this.#state = isInvite ? 'proceeding' : 'trying';
    this.#weight = layer.weigh(tenant, 0, key.length);
    layer.servers.set(key, this);
  }

  /** From now on the transaction goes with its peer. */
  follow(mover: Mover): void {
    if (this.#state !== 'terminated' && mover.track(this)) this.#mover = mover;
  }

  move(hop: Hop): void {
    if (isSecureHop(this.hop) && !isSecureHop(hop)) return;
    this.hop = hop;
    this.#handle('repeat');
  }

  respond(code: number, bytes: Bytes): void {
    if (code >= 200) this.onCancel = undefined;
    this.#handle(code < 200 ? 'provisional' : code < 300 ? 'success' : 'failure', bytes);
  }

  /** Retransmits a response. The user agent calls this for a 2xx, or a reliable provisional response. */
  sendAgain(bytes: Bytes): void {
    const flow = this.#layer.transports.reach(this.hop);
    if (flow) this.#layer.retransmit(flow, bytes, this.tap);
  }

  /** Takes a retransmitted request, or an ACK. Returns `false` for an ACK that is not part of this transaction. */
  absorbs({ method, bytes, via }: SipMessage, flow: Flow): boolean {
    if (method === 'ACK' && !TABLE[this.#state].ack) return false;
    // A NAT may have given the peer another port since its first try.
    if (!this.#isReliable && !isReliable(flow) && flow.address === this.hop.flow?.address)
      this.hop = returnHop(via, flow);
    this.tap?.wire('in', bytes, method !== 'ACK');
    this.#handle(method === 'ACK' ? 'ack' : 'repeat');
    return true;
  }

  end(): void {
    this.#state = 'terminated';
    this.#timer?.cancel();
    this.#mover?.forget(this);
    if (this.#layer.servers.delete(this.#key)) this.#layer.weigh(this.tenant, this.#weight);
  }

  #handle(input: Input, bytes: Bytes = ''): void {
    const transition = TABLE[this.#state][input];
    if (!transition) return;
    this.#state = transition[0];
    if (this.#state === 'terminated') this.end();
    for (let step = 1; step < transition.length; step++) this.#act(transition[step] as Action, bytes);
  }

  #act(action: Action, bytes: Bytes): void {
    const layer = this.#layer;
    switch (action) {
      case 'send': {
        const flow = layer.transports.reach(this.hop);
        this.#keep(bytes);
        return flow && layer.transmit(flow, bytes, this.tap);
      }
      case 'sendAgain':
        return this.#response === '' ? undefined : this.sendAgain(this.#response);
      case 'forget':
        return this.#keep('');
      case 'timerG':
        if (this.#isReliable) return this.#wait(TRANSACTION_MS);
        this.#timer = new RetransmitTimer(layer.clock, T2, () => this.#handle('repeat'), this.#timedOut);
        return;
      case 'timerI':
        return this.#isReliable ? this.end() : this.#wait(T4);
      case 'timerJ':
        // A connection may have broken unnoticed, so the response is kept for a peer that can come back on another.
        return this.#isReliable && !this.#mover ? this.end() : this.#wait(TRANSACTION_MS);
      case 'timerL':
        return this.#wait(TRANSACTION_MS);
    }
  }

  #keep(response: Bytes): void {
    this.#response = response;
    this.#weight = this.#layer.weigh(this.tenant, this.#weight, this.#key.length + response.length);
  }

  #wait(ms: number): void {
    this.#timer?.cancel();
    this.#timer = this.#layer.clock.after(ms, this.#timedOut);
  }

  readonly #timedOut = (): void => this.#handle('timeout');
}
