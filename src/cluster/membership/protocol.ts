/**
 * The protocol between nodes. A dialogue across nodes has an *anchor*, the node with its task and its state, and an
 * *edge*, the node with its peer's socket.
 */
import type { ApiCall } from '../../../sandbox/contract/boundary/api.ts';
import type { Message, Request } from '../../../sandbox/contract/protocol/message.ts';
import type { Peer, PeerSnapshot } from '../../dialogue/interfaces.ts';
import type { Frame, JsipEndpoint } from '../../endpoints/jsip/jsip-endpoint.ts';
import type { Peers } from '../../endpoints/jsip/peers.ts';
import type { FlowEnds } from '../../endpoints/sip/transport/flow.ts';

/** Names a peer. A client has one id on all nodes. Any other peer belongs to one node and one tenant. */
export type PeerId = `client ${string}` | `${'sip' | 'server' | 'loopback'} ${string} ${string}`;

export const clientPeerId = (userid: string): PeerId => `client ${userid}`;
export const fixedPeerId = ({ speaksSip, loopbacks, tenant, id }: Peer): PeerId =>
  `${loopbacks ? 'loopback' : speaksSip ? 'sip' : 'server'} ${tenant.name} ${id}`;

export const peerIdOf = ({ kind, tenant, id }: PeerSnapshot): PeerId =>
  kind === 'client' ? clientPeerId(id) : `${kind} ${tenant} ${id}`;

export function readPeerId(peerId: PeerId): { kind: string; tenant?: string; id: string } {
  const [kind = '', ...words] = peerId.split(' ');
  return kind === 'client' ? { kind, id: words.join(' ') } : { kind, tenant: words[0], id: words.slice(1).join(' ') };
}

/** The client with that id, if the client is on this node. */
export function clientOf(peers: Peers, peerId: PeerId): JsipEndpoint | undefined {
  const { kind, id } = readPeerId(peerId);
  return kind === 'client' ? peers.user(id) : undefined;
}

/** Enough of a request to answer it. */
export type Open = Pick<Request, 'Type' | 'From' | 'To' | 'DialogueID' | 'CSeq'>;

export const openOf = ({ Type, From, To, DialogueID, CSeq }: Open): Open => ({ Type, From, To, DialogueID, CSeq });

/** All that an edge needs to end a dialogue without its anchor. */
export interface DialogueSummary {
  /** The BYE that would be sent to the peer next. */
  bye: Request;
  isEstablished: boolean;
  /** The anchor has stored the dialogue, so another node restores it if the anchor is lost. */
  isStored?: boolean | undefined;
  /** The requests that have no final response. `asked` are from the peer, and `sent` are to the peer. */
  asked: Open[];
  sent: Open[];
}

export type ToAnchor =
  | [kind: 'up', who: PeerId, message: Message]
  // The peer has gone, or has not accepted the dialogue.
  | [kind: 'lost', who: PeerId, dialogue: string]
  // SIP's session timer has run out.
  | [kind: 'expired', who: PeerId, dialogue: string]
  // The client has connected to `node`, or to an unknown node. The messages that waited for the client follow as
  // `returned`.
  | [kind: 'moved', who: PeerId, node?: string]
  | [kind: 'returned', who: PeerId, message: Message]
  // The edge's own state of a stored dialogue. It is sent again at each change.
  | [kind: 'state', who: PeerId, dialogue: string, state: PeerSnapshot]
  // The edge no longer has that state, and the peer has not been told. The anchor can take the edge's place.
  | [kind: 'vacated', who: PeerId, dialogue: string]
  // The sender has restored the loopback whose edge was lost.
  | [kind: 'rejoined', who: PeerId, dialogue: string];

export type ToEdge =
  | [kind: 'open', who: PeerId, request: Request]
  | [kind: 'down', who: PeerId, message: Message]
  | [kind: 'withdraw', who: PeerId, dialogue: string, cseq: number]
  | [kind: 'closed', who: PeerId, dialogue: string]
  // The anchor does not have the peer's tenant.
  | [kind: 'refused', who: PeerId, dialogue: string]
  | [kind: 'pause', who: PeerId, dialogue: string]
  | [kind: 'resume', who: PeerId]
  | [kind: 'stored', who: PeerId, dialogue: string]
  // The peer's dialogues that this anchor keeps: to a client's new node, or from an anchor that has restored them.
  | [kind: 'claim', who: PeerId, dialogues: DialogueSummary[]]
  // From a client's old node to its new node: the client's unread frames, and the dialogues whose anchor is lost.
  | [kind: 'unread', who: PeerId, frames: Frame[]]
  | [kind: 'orphans', who: PeerId, dialogues: DialogueSummary[], waiting: Message[]];

/** For a SIP flow whose socket is on one node, and which a user agent on another node uses. */
export type AboutFlow = [kind: 'send', flow: FlowEnds, bytes: string] | [kind: 'closed', flow: FlowEnds];

export type Question =
  // The answer to `echo` shows that the other node has handled all earlier entries.
  | [kind: 'echo']
  | [kind: 'serve', tenant: string, plugin: string, call: ApiCall, method: string]
  // The answer is `true` if the node has the SIP message's dialogue or transaction, and so has taken the message.
  | [kind: 'sip', flow: FlowEnds, bytes: string]
  // The answer is a `DialogueLocation`, or `null`.
  | [kind: 'replaces', tenant: string, replaces: string, sender: string];

/** The node that keeps a dialogue, and a value of `Replaces` by which that node finds it. */
export interface DialogueLocation {
  node: string;
  replaces: string;
}

export type Entry =
  | [to: 'anchor', entry: ToAnchor]
  | [to: 'edge', entry: ToEdge]
  | [to: 'flow', entry: AboutFlow]
  | [to: 'ask', number: number, question: Question]
  | [to: 'answer', number: number, answer: unknown];

/** What each node publishes about itself, twice a second. */
export interface Heartbeat {
  id: string;
  name: string;
  version: string;
  state: 'starting' | 'up' | 'draining' | 'left';
  startedAt: string;
  api: string;
  /** A digest of the node's realm, and of its tenants' domains and grants. */
  tenancy: string;
  users: number;
  /** The session count of each tenant that has sessions. */
  sessions: [tenant: string, count: number][];
  /** The plugins, as `tenant/name`, whose deploy on this node is not in step with the other nodes. */
  behind: string[];
  /** Its `calls.durable`. A node of a release that stores no calls leaves it out, and knows no question about SIP either. */
  isDurable?: boolean;
}

/** The answer to `where`. */
export interface UserLocation {
  node: string;
  who: PeerId;
  /** The user is a disconnected client within its reconnect grace. */
  isAway: boolean;
}

/** A node's announcement that it has a client. */
export interface Presence {
  node: string;
  isAway: boolean;
  /** `at` is when the client connected, by the node's own clock. `ageMs` is the time since then. */
  at: number;
  ageMs: number;
}

export type ClientNews = Presence | { node: string; hasLeft: true };
