/** What the stack needs from its neighbours. It does no I/O itself, and none of these may call back into it at once. */
import type { DropReason, StackStats } from '../../metrics/stats.ts';
import type { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import type { Message, Method, Request } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Clock } from '../base/clock.ts';
import type { Dialogue } from './dialogue.ts';

/** A tenant's usage counters, which dialogues and transactions add to. */
export interface Quota {
  sessions: number;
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
}

/** Stands in for a dialogue that is kept on another node. */
export interface ProxiedDialogue extends DialogueHandle {
  /** Takes a message of the peer's. */
  forward(message: Message): void;
}

/** The far end of dialogues: a user or another server, connected or not. */
export interface Peer {
  readonly id: string;
  /** Kept here by whoever writes it into each event. */
  idAsJson?: string | undefined;
  readonly tenant: TenantRef;
  /** By `DialogueID`. Only the stack writes here. */
  readonly dialogues: ChurnMap<string, Dialogue>;
  /** Those of its dialogues that are on other nodes, by `DialogueID`. Only the cluster writes here. */
  proxied?: ChurnMap<string, ProxiedDialogue> | undefined;
  /** It is another node's, which has chosen this one for the dialogues that it passes on. */
  readonly isRemote?: boolean;
  /** If so it finds out by itself when the far end of a session has gone, and the stack runs no session timer. */
  readonly speaksSip?: boolean;
  /** The dialogue has been given a tap. */
  watched?(dialogue: Dialogue): void;
  send(message: Message): void;
  /** The dialogue has left `dialogues` or `diverted`. */
  closed?(dialogue: DialogueHandle): void;
  /** Takes back a request that is still waiting for the peer to return. */
  withdraw(request: Request): void;
  /** Reads no more from the peer until the promise resolves. */
  pause(until: Promise<void>): void;
  /** A message of the peer's has got no response and has reached no plugin. */
  dropped(reason: DropReason, detail: string): void;
}

/** A peer that a plugin can start a dialogue with. */
export interface Callee extends Peer {
  readonly takesNewDialogues: boolean;
}

/** The near end of one dialogue: a plugin's task. */
export interface Owner {
  /** It answers CANCEL itself. */
  readonly handlesCancel?: boolean;
  /** `method` and `cseq` name the request as the owner knows it. `text` is the message as it arrived, if it did. */
  deliver(message: Message, method: Method, cseq: number, text?: string): void;
  /** Nothing more will be delivered. */
  ended(): void;
}

/** Sees all that passes in a dialogue that is being traced. */
export interface Tap {
  /** `method` is that of the request. */
  message(direction: 'in' | 'out', message: Message, method: Method): void;
  /** A message as SIP has it, one character for each byte. */
  wire(direction: 'in' | 'out', bytes: string, isRepeat?: boolean): void;
  /** It has turned out to be with this peer. */
  moved(peer: Peer): void;
  /** The peer of an established call will not come back. `bye` is what it might have sent. */
  lost(bye: Request): void;
  closed(): void;
}

/** In milliseconds. */
export interface StackTimers {
  transTimer: number;
  prTimer: number;
  sessionTimer: number;
}

export interface StackContext {
  readonly clock: Clock;
  readonly stats: StackStats;
  readonly timers: StackTimers;
}
