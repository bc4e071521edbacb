import type { Method, Request, Response } from '../../../../sandbox/contract/protocol/message.ts';
import { readAddress } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Timer } from '../../../base/clock.ts';
import type { DialogueHandle, Tap } from '../../../dialogue/interfaces.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import { copyContent } from '../mapping/headers.ts';
import { tagOf, toText, type Bytes, type SipMessage } from '../syntax/message.ts';
import type { IncomingRequest } from '../transaction/incoming-request.ts';
import { newToken } from '../transaction/layer.ts';
import { isBehindNat, type Flow, type Hop } from '../transport/flow.ts';
import type { SipContext } from './context.ts';
import { contactOf, nextUriOf, type SipDialogue } from './dialogue.ts';
import { SessionTimer } from './session-timer.ts';
import type { SipEndpoint } from './sip-endpoint.ts';
import { Uac } from './uac.ts';
import { Uas } from './uas.ts';

/**
 * The SIP side of one of the stack's dialogues. The stack decides what is sent. The user agent keeps the state that
 * only SIP needs: tags, targets, route sets and sequence numbers. Its two subclasses differ in how they treat the first
 * request.
 */
export abstract class SipUserAgent {
  readonly context: SipContext;
  readonly endpoint: SipEndpoint;
  /** The stack's `DialogueID`. */
  readonly id: string;
  readonly callId: Bytes;
  readonly tag = newToken();
  readonly sessionTimer: SessionTimer;
  /** `uas` handles the peer's requests, and `uac` ours. */
  readonly uas = new Uas(this);
  readonly uac = new Uac(this);
  /** The early dialogues, or after the answer the one confirmed dialogue. */
  dialogues: SipDialogue[] = [];
  isConfirmed = false;
  /** Whether the stack has finished with this user agent. */
  isClosed = false;
  allowsUpdate = false;
  tap: Tap | undefined;
  #lastCseq: number;
  #lastPassed = 0;
  #keptBytes = 0;
  #unclaim: (() => void) | undefined;
  #grace: Timer | undefined;

  constructor(endpoint: SipEndpoint, id: string, callId: Bytes, seconds: number | null | undefined, lastCseq = 0) {
    const { context } = endpoint;
    this.context = context;
    this.endpoint = endpoint;
    this.id = id;
    this.callId = callId;
    this.#lastCseq = lastCseq;
    this.sessionTimer = new SessionTimer(
      context.clock,
      this.uac,
      seconds || context.config.current.jsip.sessionTimer / 1000,
    );
    this.tap = endpoint.dialogues.get(id)?.tap;
    context.agents.set(this.tag, this);
    endpoint.agents.set(id, this);
  }

  get tenant(): Tenant {
    return this.endpoint.tenant;
  }

  watch(tap: Tap): void {
    this.tap = tap;
  }

  /** The stack's dialogue, while the user agent is open. */
  get handle(): DialogueHandle | undefined {
    return this.isClosed ? undefined : (this.endpoint.dialogues.get(this.id) ?? this.endpoint.proxied?.get(this.id));
  }

  /** The side that chose the `Call-ID` waits longer after glare (RFC 3261 §14.1). */
  abstract readonly ownsCallId: boolean;

  // From the peer.

  /** The dialogue that a request with a tag in `To` belongs to, if it is one of ours. */
  dialogueOf({ callId, from, to }: SipMessage): SipDialogue | undefined {
    const [local, remote] = [tagOf(to), tagOf(from)];
    const found = this.dialogues.find(({ localTag, remoteTag }) => localTag === local && remoteTag === remote);
    return callId === this.callId ? found : undefined;
  }

  abstract receivePrack(prack: IncomingRequest, dialogue: SipDialogue): void;

  /** Converts a request to JSIP. It keeps its `CSeq`, unless that is not above the last one passed to the stack. */
  translate(request: SipMessage, dialogue?: SipDialogue): Request {
    const { addresses } = this.endpoint;
    const To = addresses.partyToJsip(request.to.uri);
    const message: Request = {
      Type: request.method as Method,
      'Request-URI': To,
      From: addresses.partyToJsip(request.from.uri),
      To,
      DialogueID: this.id,
      CSeq: (this.#lastPassed = Math.max(request.cseq, this.#lastPassed + 1)),
    };
    if (request.from.name !== '') message['From-Name'] = readAddress(toText(request.headers.get('From') ?? ''))?.name;
    this.copy(request, message, dialogue);
    return message;
  }

  /** Copies a SIP message's headers and body into the corresponding message for the stack. */
  copy(source: SipMessage, message: Request | Response, dialogue: SipDialogue | undefined): void {
    copyContent(source, message, this.endpoint.addresses);
    this.endpoint.assertIdentity(message);
    if (source.headers.get('Allow') !== undefined) this.allowsUpdate = source.headers.lists('Allow', 'update');
    if (dialogue && !this.isConfirmed && (dialogue.fork > 1 || this.dialogues.length > 1)) message.Fork = dialogue.fork;
  }

  pass(message: Request | Response): void {
    if (!this.isClosed) this.context.stack.receive(this.endpoint, message);
  }

  /** Updates the dialogue's remote target from the peer's `Contact`, and the hop that reaches it (RFC 3261 §12.2). */
  retarget(dialogue: SipDialogue, message: SipMessage, flow: Flow, usual?: Hop): void {
    dialogue.target = contactOf(message) ?? dialogue.target;
    const isHidden = usual ? !usual.address : isBehindNat(message.via, flow);
    const address = isHidden ? undefined : this.endpoint.addressOf(nextUriOf(dialogue), flow);
    dialogue.hop = address ? this.endpoint.hopTo(address, flow) : (usual ?? { flow });
  }

  /** Confirms this dialogue, and drops the other early ones. */
  confirm(dialogue: SipDialogue): void {
    this.dialogues = [dialogue];
    this.isConfirmed = true;
    this.watchFlow();
  }

  /** A call whose connection has closed ends after the reconnect grace, unless the peer is reachable by then. */
  watchFlow(flow = this.dialogues[0]?.hop.flow): void {
    const { clock, config } = this.context;
    this.#unclaim?.();
    this.#grace?.cancel();
    if (this.isClosed) return;
    this.#unclaim = flow?.claim(this.endpoint.tenant, () => {
      this.#grace = clock.after(config.current.jsip.reconnectGrace, () => {
        const { flow, address } = (this.dialogues[0] && this.hopOf(this.dialogues[0])) ?? {};
        if (flow?.isOpen) this.watchFlow(flow);
        else if (!address) this.handle?.losePeer();
      });
    });
  }

  hopOf({ hop, target }: SipDialogue): Hop {
    return hop.address || hop.flow?.isOpen ? hop : (this.endpoint.otherHopTo(target) ?? hop);
  }

  // From the stack.

  send(message: Request | Response): void {
    if (message.Type === 'RESPONSE') this.uas.respond(message);
    else this.uac.send(message);
  }

  /** The dialogue for a request of the stack's. */
  dialogueFor({ Fork }: Request): SipDialogue | undefined {
    return typeof Fork === 'number' ? this.dialogues.find(({ fork }) => fork === Fork) : this.dialogues[0];
  }

  /**
   * Takes the `RAck` line of the PRACK that waits for the plugin's PRACK, if there is one. It is then no longer owed.
   */
  abstract takeOwedPrack(dialogue: SipDialogue): Bytes | undefined;

  /** Counts stored bytes against the tenant's quota, until the user agent closes. */
  keep(bytes: number): void {
    if (this.isClosed) return;
    this.#keptBytes += bytes;
    this.tenant.quota.sipBytes += bytes;
  }

  nextCseq(): number {
    return ++this.#lastCseq;
  }

  /** Call when the stack has finished. The user agent stays findable while a 2xx of ours waits for its ACK. */
  close(): void {
    if (this.isClosed) return;
    this.keep(-this.#keptBytes);
    this.isClosed = true;
    this.sessionTimer.stop();
    this.watchFlow();
    this.uas.close();
    this.uac.close();
    this.endpoint.agentClosed(this);
    this.settle();
  }

  settle(): void {
    if (this.isClosed && !this.uas.awaitsAck) this.context.agents.delete(this.tag);
  }
}
