import type { Method, Request, Response } from '../../../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../../../sandbox/contract/protocol/sip-fields.ts';
import { readAddress } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Timer } from '../../../base/clock.ts';
import { nearsMargin } from '../../../base/snapshots.ts';
import type { DialogueHandle, Tap } from '../../../dialogue/interfaces.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import { copyContent } from '../mapping/headers.ts';
import { tagOf, toText, type Bytes, type SipMessage } from '../syntax/message.ts';
import type { IncomingRequest } from '../transaction/incoming-request.ts';
import { newToken } from '../transaction/layer.ts';
import { isBehindNat, isSecureHop, type Flow, type Hop } from '../transport/flow.ts';
import { ALLOW } from './capabilities.ts';
import type { SipContext } from './context.ts';
import { contactOf, nextUriOf, type SipDialogue } from './dialogue.ts';
import type { Move, Roaming } from './roaming.ts';
import { SessionRefresh } from './session-refresh.ts';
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
  readonly tag: Bytes;
  readonly sessionTimer: SessionTimer;
  /** `uas` handles the peer's requests, and `uac` ours. */
  readonly uas = new Uas(this);
  readonly uac = new Uac(this);
  readonly refresh = new SessionRefresh(this);
  /** The early dialogues, or after the answer the one confirmed dialogue. */
  dialogues: SipDialogue[] = [];
  isConfirmed = false;
  /** Whether the stack has finished with this user agent. */
  isClosed = false;
  /** What the peer's last `Allow` says. Without one, that is not known. */
  allowsUpdate: boolean | undefined;
  /** Our own `Allow` line. */
  allow = ALLOW;
  /** Whether its first request was a SUBSCRIBE. */
  isSubscription = false;
  /** Whether the dialogue is for a `sips:` URI. */
  needsTls = false;
  tap: Tap | undefined;
  #lastCseq: number;
  #lastPassed = 0;
  #keptBytes = 0;
  #unclaim: (() => void) | undefined;
  #grace: Timer | undefined;

  constructor(
    endpoint: SipEndpoint,
    id: string,
    callId: Bytes,
    seconds: number | null | undefined,
    lastCseq = 0,
    tag = newToken(),
  ) {
    const { context } = endpoint;
    this.context = context;
    this.endpoint = endpoint;
    this.id = id;
    this.callId = callId;
    this.tag = tag;
    this.#lastCseq = lastCseq;
    this.sessionTimer = new SessionTimer(
      context.clock,
      this.refresh,
      seconds || context.config.current.jsip.sessionTimer / 1000,
    );
    this.tap = endpoint.dialogues.get(id)?.tap;
    context.agents.set(this.tag, this);
    endpoint.agents.set(id, this);
  }

  get tenant(): Tenant {
    return this.endpoint.tenant;
  }

  get roaming(): Roaming {
    return this.endpoint.roaming;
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
    const message = this.#requestBetween(request.method as Method, request.from.uri, request.to.uri, request.cseq);
    const params = this.endpoint.addresses.paramsOf(request.from.uri);
    if (params !== '') message[SipField.fromParams] = params;
    if (request.from.name !== '') message['From-Name'] = readAddress(toText(request.headers.get('From') ?? ''))?.name;
    this.copy(request, message, dialogue);
    return message;
  }

  /** A request for the stack that the peer has not sent itself. */
  requestFromPeer(method: Method, { local, remote }: SipDialogue): Request {
    return this.#requestBetween(method, readAddress(remote)?.uri ?? '', readAddress(local)?.uri ?? '', 0);
  }

  #requestBetween(Type: Method, from: Bytes, to: Bytes, cseq: number): Request {
    const { addresses } = this.endpoint;
    const To = addresses.partyToJsip(to);
    const CSeq = (this.#lastPassed = Math.max(cseq, this.#lastPassed + 1));
    return { Type, 'Request-URI': To, From: addresses.partyToJsip(from), To, DialogueID: this.id, CSeq };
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
    const hop = address ? this.endpoint.hopTo(address, flow) : (usual ?? { flow });
    if (this.mayUse(hop)) dialogue.hop = hop;
    this.changed();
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
        else if (!address) this.#losePeer();
      });
    });
  }

  #losePeer(): void {
    this.tenant.peerHasGone(this.endpoint.id);
    this.handle?.losePeer();
  }

  hopOf({ hop, target }: SipDialogue): Hop {
    const other = hop.address || hop.flow?.isOpen ? undefined : this.endpoint.otherHopTo(target);
    return other && this.mayUse(other) ? other : hop;
  }

  mayUse(hop: Hop): boolean {
    return !this.needsTls || isSecureHop(hop);
  }

  /** A contact of the peer has registered from another place. */
  follow(move: Move): void {
    const moved = this.mayUse(move.hop) ? this.dialogues.filter((dialogue) => move.concerns(dialogue)) : [];
    for (const dialogue of moved) Object.assign(dialogue, { hop: move.hop, target: move.targetFor(dialogue.target) });
    if (moved.length === 0) return;
    if (this.dialogues.length === 1) this.watchFlow();
    this.changed();
    this.uac.resendAck();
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
    this.changed();
  }

  /** Call when something has changed that is in the user agent's snapshot. */
  changed(): void {
    if (this.isConfirmed || this.isSubscription) this.handle?.changed();
  }

  get lastCseq(): number {
    return this.#lastCseq;
  }

  /** The host and port in our `Contact`. */
  get contact(): string {
    const { flow, address } = this.dialogues[0]?.hop ?? {};
    const { host, port } =
      (flow?.isOpen && flow.local) ||
      (this.context.transactions.transports.pointOf(address?.transport ?? flow?.local.transport) ?? {});
    return `${host}:${port}`;
  }

  nextCseq(): number {
    if (nearsMargin(this.#lastCseq, this.#lastCseq + 1)) this.changed();
    return ++this.#lastCseq;
  }

  /** Call when the stack has finished. The user agent stays findable while a 2xx of ours waits for its ACK. */
  close(): void {
    if (this.isClosed) return;
    this.keep(-this.#keptBytes);
    this.isClosed = true;
    this.sessionTimer.stop();
    this.refresh.supersede();
    this.watchFlow();
    this.uas.close();
    this.uac.close();
    this.endpoint.agentClosed(this);
    this.settle();
  }

  /** Like {@link close}, but the peer hears nothing, since the dialogue goes on at another host. */
  relinquish(): void {
    this.uas.relinquish();
    this.uac.relinquish();
    this.close();
  }

  settle(): void {
    if (this.isClosed && !this.uas.awaitsAck) this.context.agents.delete(this.tag);
  }
}
