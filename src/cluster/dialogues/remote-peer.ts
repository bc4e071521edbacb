import type { DropReason } from '../../../metrics/stats.ts';
import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import type { Message, Request } from '../../../sandbox/contract/protocol/message.ts';
import type { Timer } from '../../base/clock.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Callee, DialogueHandle, PeerSnapshot } from '../../dialogue/interfaces.ts';
import type { MessageQueue } from '../../dialogue/message-queue.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { ClusterContext } from '../context.ts';
import type { Node } from '../membership/node.ts';
import { openOf, readPeerId, type DialogueSummary, type PeerId, type ToEdge } from '../membership/protocol.ts';
import { HandoverBuffer, isObsolete } from './handover-buffer.ts';

/** Where a client has gone. `unknown` starts a lookup. */
export type Destination = Node | 'here' | 'unknown';

interface RemotePeerOwner {
  /** Asks the other nodes which of them has the client. */
  locate(): Promise<Node | undefined>;
  /** The remote peer is no longer needed. */
  ended(): void;
}

export function summaryOf({ nextBye, session, served, sent }: Dialogue, isStored?: boolean): DialogueSummary {
  const open = ({ request }: { request: Request }) => openOf(request);
  return {
    bye: nextBye,
    isEstablished: session?.state === 'established',
    isStored,
    asked: served.all.map(open),
    sent: sent.all.map(open),
  };
}

/** The anchor's side: a peer whose socket is on another node. The stack treats it like any other peer. */
export class RemotePeer implements Callee {
  readonly peerId: PeerId;
  readonly id: string;
  idAsJson: string | undefined;
  readonly isRemote = true;
  readonly isClient: boolean;
  readonly speaksSip: boolean;
  readonly loopbacks: number | undefined;
  readonly dialogues = new ChurnMap<string, Dialogue>();
  /** The peer's last known node. */
  edge: Node;
  /** The edge has reported that the peer is away or gone, so a new dialogue looks the peer up again. */
  isStale = false;
  /** A message to or from the peer has passed since the anchor's last sweep. */
  isInUse = true;
  readonly #context: ClusterContext;
  readonly #tenant: Tenant;
  readonly #owner: RemotePeerOwner;
  /** For each dialogue that the edge has been told of: whether the peer has sent a message in that dialogue. */
  readonly #heard = new ChurnMap<string, boolean>();
  /** The dialogues that are stored, each with the edge's last state of it. */
  readonly #stored = new ChurnMap<string, PeerSnapshot | undefined>();
  readonly #pauses = new Set<Promise<void>>();
  #lastHeard = '';
  #held: HandoverBuffer | undefined;
  #move: { to: Destination; done: Promise<void> } | undefined;
  #grace: Timer | undefined;
  /** Whether the lost edge, if it returns, will still have the stored dialogues. */
  #mayRegainEdge = false;

  constructor(context: ClusterContext, peerId: PeerId, tenant: Tenant, edge: Node, owner: RemotePeerOwner) {
    const { kind, id } = readPeerId(peerId);
    this.#context = context;
    this.peerId = peerId;
    this.id = id;
    this.isClient = kind === 'client';
    this.speaksSip = kind === 'sip' || kind === 'loopback';
    // Between nodes only `Max-Forwards` counts the hops.
    this.loopbacks = kind === 'loopback' ? 1 : undefined;
    this.#tenant = tenant;
    this.edge = edge;
    this.#owner = owner;
  }

  /** A client's tenant is looked up each time, since a reload can give its domain to another tenant. */
  get tenant(): Tenant {
    return this.isClient ? this.#context.tenants.of(this.id) : this.#tenant;
  }

  get isMoving(): boolean {
    return this.#move !== undefined;
  }

  get isIdle(): boolean {
    return this.dialogues.size === 0 && !this.#held;
  }

  get takesNewDialogues(): boolean {
    return this.isMoving || (!this.#held && this.edge.takesMoreOf(this.tenant));
  }

  // As the stack's peer.

  send(message: Message): void {
    const { DialogueID: id } = message;
    const dialogue = this.dialogues.get(id);
    const isFirst = dialogue && message.Type !== 'RESPONSE' && !this.#heard.has(id);
    this.isInUse = true;
    if (isFirst) this.#heard.set(id, false);
    if (this.#held) return this.#hold(this.#held.later, message);
    this.#tell(isFirst ? ['open', this.peerId, message] : ['down', this.peerId, message], dialogue);
    // The request has been refused before it made a dialogue.
    if (!dialogue) this.#closed(id);
    // The dialogue cannot go on with messages missing. End it in a microtask, since the dialogue may be our caller.
    else if (this.edge.isFullOf(dialogue.tenant)) queueMicrotask(() => this.#cutOff(dialogue));
  }

  closed({ id, isRelinquished }: DialogueHandle): void {
    if (isRelinquished) this.forget(id);
    else this.#closed(id);
  }

  /** The first call asks the edge for its state. The dialogue's snapshot is taken again when that has come. */
  snapshot(id: string): PeerSnapshot | undefined {
    if (!this.#stored.has(id)) {
      this.#stored.set(id, undefined);
      this.#tell(['stored', this.peerId, id]);
    }
    if (this.isClient) return { kind: 'client', id: this.id, tenant: this.tenant.name };
    const state = this.#stored.get(id);
    return state && { ...state, edge: this.edge.id };
  }

  isAwayFrom(): boolean {
    return this.#held !== undefined;
  }

  withdraw(request: Request): void {
    if (this.#held) this.#held.later.remove(request);
    else this.#tell(['withdraw', this.peerId, request.DialogueID, request.CSeq]);
  }

  pause(until: Promise<void>): void {
    const { edge, peerId } = this;
    if (this.#pauses.has(until)) return;
    if (this.#pauses.add(until).size === 1) edge.tellEdge(['pause', peerId, this.#lastHeard]);
    void until.then(() => this.#pauses.delete(until) && this.#pauses.size === 0 && edge.tellEdge(['resume', peerId]));
  }

  dropped(reason: DropReason, detail: string): void {
    this.#context.stack.dropped(reason);
    this.tenant.throttledLog.warn(reason, { userid: this.id }, `dropped a frame: ${detail}`);
  }

  // From the peer's edge.

  receive(message: Message): void {
    const { DialogueID: id } = message;
    this.isInUse = true;
    this.#lastHeard = id;
    this.#heard.set(id, true);
    this.#context.stack.receive(this, message);
    // The message may have begun a new dialogue in the place of an old dialogue with that id.
    if (this.dialogues.has(id)) this.#heard.set(id, true);
    else this.#heard.delete(id);
  }

  noteState(id: string, state: PeerSnapshot): void {
    if (!this.#stored.has(id)) return;
    this.#stored.set(id, state);
    this.dialogues.get(id)?.changed();
  }

  /** The edge no longer has the dialogue. This node takes the edge's place if it can, and else the dialogue ends. */
  replaceEdge(id: string): void {
    const [dialogue, state] = [this.dialogues.get(id), this.#stored.get(id)];
    if (dialogue && state && !this.loopbacks && this.#context.recovery.takeEdge(dialogue, state)) this.forget(id);
    else dialogue?.losePeer();
  }

  /** Call for a dialogue that has come to this peer from a snapshot, or from an edge that is lost. */
  adoptStored(dialogue: Dialogue, state: PeerSnapshot | undefined): void {
    this.#heard.set(dialogue.id, true);
    this.#stored.set(dialogue.id, state);
    if (!this.#held) this.#tell(['claim', this.peerId, [summaryOf(dialogue, true)]]);
  }

  /** The dialogue has left this peer, and the edge is not to be told. */
  forget(id: string): void {
    this.#heard.delete(id);
    this.#stored.delete(id);
  }

  /** Takes back a message that `from` could not deliver, because that node does not have the peer. */
  takeBack(from: Node, message: Message): void {
    if (from === this.edge && this.isClient && !this.#held) void this.moveTo('unknown');
    if (this.#held) this.#held.returned.push(message);
    else if (from === this.edge) this.dialogues.get(message.DialogueID)?.losePeer();
    else if (!isObsolete(message, this.dialogues)) this.#tell(['down', this.peerId, message]);
  }

  /**
   * The edge is lost. A client with dialogues has `graceMs` to connect to another node, and a stored loopback waits to be
   * restored. For the stored dialogues of any other peer, this node takes the edge's place.
   */
  loseEdge(graceMs: number): void {
    if (this.isMoving || this.#grace) return;
    if (!this.isClient && !this.edge.hasEnded) return this.lose();
    for (const { id } of this.isClient ? [] : [...this.dialogues.values()])
      if (!this.loopbacks || !this.#stored.has(id)) this.replaceEdge(id);
    if (this.isIdle) return this.lose();
    this.#held = new HandoverBuffer();
    this.#mayRegainEdge = this.isClient && this.edge.hasEnded;
    this.#loseUnheard();
    if (this.isClient) this.#grace = this.#context.clock.after(graceMs, () => this.lose());
    else void this.#context.recovery.settled().then(() => this.lose());
  }

  /** The edge is heard again. If it was only paused, its client is still connected, and keeps the stored dialogues. */
  regainEdge(): void {
    if (!this.#mayRegainEdge || !this.#grace) return this.lose();
    for (const dialogue of [...this.dialogues.values()]) {
      if (this.#stored.has(dialogue.id)) this.#context.recovery.check(dialogue);
      else dialogue.losePeer();
    }
    if (!this.isMoving) void this.moveTo(this.edge);
  }

  /** The client has connected to `to`. Resolves when all messages on their way to the old edge have been redirected. */
  moveTo(to: Destination): Promise<void> {
    if (this.#move) return Object.assign(this.#move, { to }).done;
    this.#held ??= new HandoverBuffer();
    this.#grace?.cancel();
    this.#move = { to, done: this.#changeEdge() };
    return this.#move.done;
  }

  /** Call after moving a local client's dialogues to this peer. `waiting` are the dialogues' unsent messages. */
  adopt(waiting: Message[]): void {
    for (const { id } of this.dialogues.values()) if (!this.#heard.has(id)) this.#heard.set(id, true);
    if (this.#held) this.#held.returned.push(...waiting);
    else this.#claim(waiting);
  }

  /** Ends the peer's dialogues. */
  lose(): void {
    this.#grace?.cancel();
    this.#move = undefined;
    this.#held = new HandoverBuffer();
    this.#owner.ended();
    this.#context.stack.losePeer(this);
  }

  async #changeEdge(): Promise<void> {
    // If the grace timer is running, `loseEdge` has already ended the dialogues in which the peer had sent nothing.
    const unsure = this.#grace ? [] : [...this.#heard.entries()].map(([id]) => id);
    if (!(await this.edge.caughtUp())) {
      this.#loseUnheard(unsure);
      // The client's BYE may have been lost with the edge.
      for (const dialogue of this.dialogues.values()) this.#context.recovery.check(dialogue);
    }
    const found = this.#move?.to === 'unknown' ? await this.#owner.locate() : undefined;
    const [move, held] = [this.#move, this.#held];
    if (!move || !held) return;
    const user = this.#context.peers.user(this.id);
    const edge = typeof move.to === 'string' ? found : move.to;
    this.#move = this.#grace = this.#held = undefined;
    // A client that is connected to this node wins, whatever other nodes have announced meanwhile.
    if (user) {
      const waiting = held.take(this.dialogues);
      this.#owner.ended();
      for (const dialogue of [...this.dialogues.values()]) dialogue.moveTo(user);
      for (const message of waiting) user.send(message);
    } else if (edge && !edge.isLost) {
      [this.edge, this.isStale] = [edge, false];
      this.#claim(held.take(this.dialogues), held.closed);
    } else {
      this.lose();
    }
  }

  #claim(waiting: Message[], closed: string[] = []): void {
    this.#tell([
      'claim',
      this.peerId,
      [...this.dialogues.values()].map((each) => summaryOf(each, this.#stored.has(each.id))),
    ]);
    for (const message of waiting) this.#tell(['down', this.peerId, message]);
    // The edge may have had the client all along, and so may still have edge dialogues for these ids.
    for (const id of new Set([...closed, ...waiting.map(({ DialogueID }) => DialogueID)]))
      if (!this.dialogues.has(id)) this.#closed(id);
  }

  /**
   * Ends the dialogues in which the peer has sent nothing. Their first requests may have been lost with the edge, and a
   * caller should not wait a minute to learn that.
   */
  #loseUnheard(ids = [...this.#heard.entries()].map(([id]) => id)): void {
    for (const id of ids) if (this.#heard.get(id) === false) this.dialogues.get(id)?.losePeer();
  }

  #hold(queue: MessageQueue, message: Message): void {
    const { awayMessages, unreadOutput } = this.tenant.settings.clients;
    queue.add(message);
    if (queue.size <= awayMessages && queue.bytes <= unreadOutput) return;
    this.tenant.clientLimitHit(queue.size > awayMessages ? 'awayMessages' : 'unreadOutput', { userid: this.id });
    queue.take();
    queueMicrotask(() => this.lose());
  }

  #cutOff(dialogue: Dialogue): void {
    if (this.dialogues.get(dialogue.id) !== dialogue) return;
    this.tenant.throttledLog.warn(
      'backlog',
      { userid: this.id },
      `ended a dialogue: too much waits for node ${this.edge.heartbeat.name}`,
    );
    dialogue.cutOff();
    dialogue.losePeer();
  }

  #closed(id: string): void {
    this.forget(id);
    if (this.#held) this.#held.closed.push(id);
    else this.#tell(['closed', this.peerId, id]);
  }

  /** The entry counts against the backlog of the dialogue's tenant. */
  #tell(entry: ToEdge, dialogue?: Dialogue): void {
    this.edge.tellEdge(entry, dialogue?.tenant ?? this.tenant);
  }
}
