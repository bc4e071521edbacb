/** The interfaces that the stack depends on. The stack does no I/O, and these must not call it back synchronously. */
import type { DropReason, StackStats } from '../../metrics/stats.ts';
import type { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import type { Message, Method, Request, Response } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Clock } from '../base/clock.ts';
import type { SnapshotQuota, Snapshots } from '../base/snapshots.ts';
import type { Dialogue } from './dialogue.ts';

/** A tenant's usage counters, which dialogues and transactions add to. */
export interface Quota extends SnapshotQuota {
  sessions: number;
  subscriptions: number;
  /** Roughly how much of the host's memory the tenant's messages take. */
  bytes: number;
  /** The reason to refuse a further transaction, if there is one. */
  requestRefusal(): Refusal | undefined;
}

/** A tenant, as far as the dialogue layer knows it. */
export interface TenantRef {
  readonly name: string;
  readonly quota: Quota;
}

/** One dialogue, as its peer sees it. */
export interface DialogueHandle {
  readonly id: string;
  readonly tap?: Tap | undefined;
  readonly hasPendingInvite: boolean;
  /** Whether a request that the peer has been sent still waits for its final response. */
  awaits(cseq: number): boolean;
  /** Ends an established call, with a BYE to both sides. */
  expire(): void;
  /** The peer will not come back. */
  losePeer(): void;
  /** The peer's own state of the dialogue has changed, so its snapshot is out of date. */
  changed(): void;
  /** Set if the dialogue goes on at another host, so that its peer must not be told of its end here. */
  readonly isRelinquished?: boolean;
}

/** What it takes to make a dialogue's peer again. */
export interface PeerSnapshot {
  kind: 'client' | 'server' | 'sip' | 'loopback';
  id: string;
  tenant: string;
  /** The node that has the peer, if that is not the node which has the dialogue. */
  edge?: string | undefined;
  /** What this kind of peer keeps for the dialogue. */
  state?: unknown;
}

/** Stands in for a dialogue that is anchored on another node. */
export interface ProxiedDialogue extends DialogueHandle {
  /** That node's id, once it is known. */
  readonly anchorId?: string;
  /** Sends a message from the peer on to that node. */
  forward(message: Message): void;
}

/** The far end of dialogues: a user or another server, connected or not. */
export interface Peer {
  readonly id: string;
  /** A cache of `id` as JSON, for the code that writes the id into each event. */
  idAsJson?: string | undefined;
  readonly tenant: TenantRef;
  /** By `DialogueID`. Only the stack writes here. */
  readonly dialogues: ChurnMap<string, Dialogue>;
  /** The peer's dialogues that are anchored on other nodes, by `DialogueID`. Only the cluster writes here. */
  proxied?: ChurnMap<string, ProxiedDialogue> | undefined;
  /** Whether the peer is connected to another node, which has chosen this node for the dialogues that it forwards. */
  readonly isRemote?: boolean;
  /** A SIP peer detects a dead session by itself, so the stack runs no session timer for it. */
  readonly speaksSip?: boolean;
  /** Set for a loopback that makes a call on a JSIP user's behalf. */
  readonly standsForJsip?: boolean;
  /** Set for an end of a `Loopback`: how many of those its call has passed through. */
  readonly loopbacks?: number | undefined;
  /** The dialogue has been given a tap. */
  watched?(dialogue: Dialogue): void;
  send(message: Message): void;
  /** Returns `undefined` if the peer's side of this dialogue cannot be restored, or not yet. */
  snapshot?(id: string): PeerSnapshot | undefined;
  /** Whether a message in this dialogue would have to wait for the peer to connect. */
  isAwayFrom?(id: string): boolean;
  /** Called when the dialogue has been removed from `dialogues` or `proxied`. */
  closed?(dialogue: DialogueHandle): void;
  /** Takes back a request that is still queued because the peer is disconnected. */
  withdraw(request: Request): void;
  /** Reads no more from the peer until the promise resolves. */
  pause(until: Promise<void>): void;
  /** Reports a message from the peer that got no response and reached no plugin. */
  dropped(reason: DropReason, detail: string): void;
}

/** On whose behalf a dialogue is made. */
export type Principal = Pick<Peer, 'id' | 'tenant' | 'loopbacks' | 'speaksSip' | 'standsForJsip'>;

export const isSipParty = ({ speaksSip, standsForJsip }: Principal): boolean => speaksSip === true && !standsForJsip;

export const isTrunk = ({ id }: Pick<Peer, 'id'>): boolean => id.startsWith('trunk:') && !id.includes('@');

/** A peer that a plugin can start a dialogue with. */
export interface Callee extends Peer {
  readonly takesNewDialogues: boolean;
  /** Set for a peer whose connection has no TLS. A SIP peer checks that for each of its contacts itself. */
  readonly isInClear?: boolean;
}

/** The near end of one dialogue: a plugin's task. */
export interface Owner {
  /** Whether the owner answers CANCEL itself. */
  readonly handlesCancel?: boolean;
  /** `method` and `cseq` name the request as the owner knows it. `text` is the JSON as received, if available. */
  deliver(message: Message, method: Method, cseq: number, text?: string): void;
  /** Whether the owner is still at work on the peer's INVITE, which is then not timed out. */
  readonly isServing?: boolean;
  /** Whether the owner has events still to handle, so that it may only be between two steps of that work. */
  readonly isBehind?: boolean;
  /** How long our INVITE may go unanswered, if that is to be longer than `prTimer`. */
  readonly ringMs?: number;
  /** The peer has accepted a re-INVITE that the owner has been told has failed. */
  acceptedLate?(invite: Request, response: Response): void;
  /** The dialogue's snapshot may be out of date. */
  changed?(): void;
  /** Nothing more will be delivered. */
  ended(): void;
}

/** Sees all that passes in a dialogue that is being traced. */
export interface Tap {
  /** `method` is that of the request. */
  message(direction: 'in' | 'out', message: Message, method: Method): void;
  /** A raw SIP message, one character for each byte. */
  wire(direction: 'in' | 'out', bytes: string, isRetransmission?: boolean): void;
  /** The dialogue has moved to this peer. */
  moved(peer: Peer): void;
  /** The peer of an established call will not come back. `bye` is the BYE that it would have sent. */
  lost(bye: Request): void;
  closed(): void;
}

/** In milliseconds. */
export interface StackTimers {
  transTimer: number;
  prTimer: number;
  sessionTimer: number;
}

/** The longest that an owner can keep an INVITE from timing out. */
export const LONGEST_RING_MS = 3_660_000;

export interface StackContext {
  readonly clock: Clock;
  readonly stats: StackStats;
  readonly snapshots: Snapshots;
  timersOf(peer: Peer): StackTimers;
  /** Called whenever one of the peer's sessions may have changed its state. */
  sessionChanged(peer: Peer): void;
  /** Logs a time-out, with the configuration key that has set it. */
  timedOut(dialogue: Dialogue, timer: keyof StackTimers, what: string): void;
}
