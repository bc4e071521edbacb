/** The client transaction (RFC 3261 §17.1, updated by RFC 6026). A CANCEL waits for a provisional response (§9.1). */
import type { Timer } from '../../../base/clock.ts';
import type { Tap } from '../../../dialogue/interfaces.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Bytes, SipMessage } from '../syntax/message.ts';
import { NO_CONTENT, writeRequest, type Content, type OwnRequest } from '../syntax/write.ts';
import { isReliable, isSecure, isSecureHop, type Flow, type Hop } from '../transport/flow.ts';
import type { Transactions } from './layer.ts';
import type { Movable, Mover } from './movable.ts';
import { RetransmitTimer, T2, TRANSACTION_MS } from './retransmit-timer.ts';

type State =
  | 'trying' // any request but INVITE
  | 'calling'
  | 'holding' // calling, with a CANCEL that may not go yet
  | 'proceeding'
  | 'cancelled'
  | 'accepted' // further 2xx may come, as retransmissions or from other forks
  | 'completed' // the failure may come again
  | 'terminated';

type Input = 'provisional' | 'success' | 'failure' | 'timeout' | 'transportError' | 'cancel';
type Action = 'report' | 'slowDown' | 'stopTimer' | 'linger' | 'sendAck' | 'sendCancel';
type Transitions = Partial<Record<Input, [next: State, ...actions: Action[]]>>;

const CONCLUSIONS: Transitions = {
  success: ['accepted', 'linger', 'report'],
  failure: ['completed', 'sendAck', 'linger', 'report'],
  timeout: ['terminated', 'report'],
  transportError: ['terminated', 'report'],
};

const TABLE: Record<State, Transitions> = {
  trying: {
    provisional: ['trying', 'slowDown', 'report'],
    success: ['terminated', 'report'],
    failure: ['terminated', 'report'],
    timeout: ['terminated', 'report'],
    transportError: ['terminated', 'report'],
    cancel: ['terminated', 'report'],
  },
  calling: { ...CONCLUSIONS, provisional: ['proceeding', 'stopTimer', 'report'], cancel: ['holding'] },
  holding: { ...CONCLUSIONS, provisional: ['cancelled', 'sendCancel', 'linger', 'report'] },
  proceeding: { ...CONCLUSIONS, provisional: ['proceeding', 'report'], cancel: ['cancelled', 'sendCancel', 'linger'] },
  cancelled: { ...CONCLUSIONS, provisional: ['cancelled', 'report'] },
  accepted: { success: ['accepted', 'report'], timeout: ['terminated'] },
  completed: { failure: ['completed', 'sendAck'], timeout: ['terminated'] },
  terminated: {},
};

/** A response, with the flow that it came on; or why there will be none. */
export type Outcome = { response: SipMessage; flow: Flow } | 'timeout' | 'transportError' | 'cancel';

/** Who sends the request: the tenant that it is counted against, and its trace. */
export interface Sender {
  readonly tenant: Tenant;
  readonly tap: Tap | undefined;
  readonly roaming: Mover;
}

export class ClientTransaction implements Movable {
  readonly #layer: Transactions;
  readonly #sender: Sender;
  #flow: Flow;
  readonly #branch: string;
  readonly #report: (outcome: Outcome) => void;
  readonly #weight: number;
  #release: (() => void) | undefined;
  /** The request without its content, from which the ACK and the CANCEL are built. */
  readonly #request: OwnRequest;
  /** The whole request, until the peer has shown that it has it. */
  #unconfirmed: OwnRequest | undefined;
  #cancel = NO_CONTENT;
  #state: State;
  #timer: Timer | undefined;

  constructor(
    layer: Transactions,
    sender: Sender,
    flow: Flow,
    branch: string,
    request: OwnRequest,
    report: (outcome: Outcome) => void,
  ) {
    const bytes = layer.write(flow, request, branch);
    this.#layer = layer;
    this.#sender = sender;
    this.#flow = flow;
    this.#branch = branch;
    this.#request = { ...request, ...NO_CONTENT };
    this.#report = report;
    this.#state = request.method === 'INVITE' ? 'calling' : 'trying';
    this.#weight = layer.weigh(sender.tenant, 0, bytes.length);
    if (sender.roaming.track(this)) this.#unconfirmed = request;
    layer.clients.set(this.#key, this);
    this.#send(bytes);
  }

  get hop(): Hop {
    return { flow: this.#flow };
  }

  /** A request that went over TLS does not follow its peer out of it. */
  move(hop: Hop): void {
    const flow =
      isSecure(this.#flow.local.transport) && !isSecureHop(hop) ? undefined : this.#layer.transports.reach(hop);
    if (!flow) return;
    this.#flow = flow;
    if (this.#unconfirmed) this.#send(this.#layer.write(flow, this.#unconfirmed, this.#branch));
  }

  #send(bytes: Bytes): void {
    const [layer, flow] = [this.#layer, this.#flow];
    const { tenant, tap, roaming } = this.#sender;
    const timedOut = (): void => this.#handle('timeout', 'timeout');
    const longest = this.#request.method === 'INVITE' ? Infinity : T2;
    this.#release?.();
    this.#release = flow.claim(tenant, () => undefined);
    this.#timer?.cancel();
    this.#timer = isReliable(flow)
      ? layer.clock.after(TRANSACTION_MS, timedOut)
      : new RetransmitTimer(layer.clock, longest, () => layer.retransmit(flow, bytes, tap), timedOut);
    layer.transmit(flow, bytes, tap, () => {
      if (flow === this.#flow && !roaming.awaited(flow)) this.#handle('transportError', 'transportError');
    });
  }

  get #key(): string {
    return `${this.#branch} ${this.#request.method}`;
  }

  receive(response: SipMessage, flow: Flow): void {
    const { code } = response;
    this.#sender.tap?.wire('in', response.bytes);
    // The final response to a request other than INVITE comes again only if the request does.
    if (code >= 200 || this.#request.method === 'INVITE') this.#unconfirmed = undefined;
    this.#handle(code < 200 ? 'provisional' : code < 300 ? 'success' : 'failure', { response, flow });
  }

  /** Cancels an INVITE with a CANCEL. Any other request just stops being retransmitted. */
  cancel(content: Content = NO_CONTENT): void {
    if (this.#state !== 'holding') this.#cancel = content;
    this.#handle('cancel', 'cancel');
  }

  /** Ends the transaction without reporting an outcome. */
  end(): void {
    this.#state = 'terminated';
    this.#timer?.cancel();
    this.#release?.();
    this.#sender.roaming.forget(this);
    if (this.#layer.clients.delete(this.#key)) this.#layer.weigh(this.#sender.tenant, this.#weight);
  }

  #handle(input: Input, outcome: Outcome): void {
    const transition = TABLE[this.#state][input];
    if (!transition) return;
    this.#state = transition[0];
    if (this.#state === 'terminated') this.end();
    for (let step = 1; step < transition.length; step++) this.#act(transition[step] as Action, outcome);
  }

  #act(action: Action, outcome: Outcome): void {
    const layer = this.#layer;
    const flow = this.#flow;
    switch (action) {
      case 'report':
        return this.#report(outcome);
      case 'slowDown':
        return this.#timer instanceof RetransmitTimer ? this.#timer.slowDown() : undefined;
      case 'stopTimer':
        return this.#timer?.cancel();
      case 'linger':
        this.#timer?.cancel();
        this.#timer = layer.clock.after(TRANSACTION_MS, () => this.#handle('timeout', 'timeout'));
        return;
      case 'sendAck': {
        const to = (typeof outcome === 'object' && outcome.response.headers.get('To')) || this.#request.to;
        const ack = { ...this.#request, method: 'ACK', to };
        return layer.transmit(flow, writeRequest(ack, layer.via(flow, this.#branch)), this.#sender.tap);
      }
      case 'sendCancel': {
        const cancel = { ...this.#request, ...this.#cancel, method: 'CANCEL' };
        layer.request(this.#sender, flow, cancel, () => undefined, this.#branch);
      }
    }
  }
}
