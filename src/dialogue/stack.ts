import { randomUUID } from 'node:crypto';
import type { DropReason } from '../../metrics/stats.ts';
import { isFirstRequest, startsDialogue, type Message, type Request } from '../../sandbox/contract/protocol/message.ts';
import { refusalOf, type Refusal } from '../../sandbox/contract/protocol/status.ts';
import { readSubscriptionState } from '../../sandbox/contract/protocol/subscription.ts';
import { Dialogue } from './dialogue.ts';
import type { Owner, Peer, StackContext, TenantRef } from './interfaces.ts';

/** Takes on dialogues that peers start. */
export interface Destination {
  /** The first thing delivered to the owner is the request that started the dialogue. */
  adopt(dialogue: Dialogue): Owner;
}

/** Passes dialogues that peers start on to another node. */
export interface NodeForward {
  forwardToNode(peer: Peer, request: Request): void;
}

/** Decides who gets a new dialogue. */
export type Route = (peer: Peer, request: Request) => Destination | NodeForward | Refusal;

/**
 * Returns `true` if it takes a request that matches no dialogue. The request's dialogue may be on its way from another
 * host, and then must not get 481.
 */
export type HoldStray = (peer: Peer, request: Request) => boolean;

export const hasDialogue = (peer: Peer, id: string): boolean =>
  peer.dialogues.has(id) || peer.proxied?.has(id) === true;

/** The entry point of the dialogue layer: finds the dialogue of each message, or starts one. */
export class Stack {
  readonly context: StackContext;
  readonly #route: Route;
  readonly #holdStray: HoldStray | undefined;

  constructor(context: StackContext, route: Route, holdStray?: HoldStray) {
    this.context = context;
    this.#route = route;
    this.#holdStray = holdStray;
  }

  /**
   * Takes a well-formed message from a peer. `text` is its JSON, if available. A message is counted in the metrics by
   * the node that anchors its dialogue.
   */
  receive(peer: Peer, message: Message, text?: string): void {
    const { stats } = this.context;
    const proxied = peer.proxied?.get(message.DialogueID);
    if (proxied) {
      proxied.forward(message);
    } else if (message.Type === 'RESPONSE') {
      const method = peer.dialogues.get(message.DialogueID)?.receiveResponse(message, text);
      if (method) stats.message('in', method, message.Code);
      else peer.dropped('stray', 'a response that matches no open request');
    } else {
      this.dispatch(peer, message, text);
      if (!peer.proxied?.has(message.DialogueID)) stats.message('in', message.Type, 0);
    }
  }

  /** Gives a request to its dialogue, or routes it. */
  dispatch(peer: Peer, request: Request, text?: string): void {
    const known = peer.dialogues.get(request.DialogueID);
    if (known && !known.owner && !known.session && !known.subscription && startsDialogue(request.Type)) {
      // The old dialogue remained only for responses that nobody waits for, so the new one replaces it.
      known.losePeer();
    } else if (known) {
      if (!known.receiveRequest(request, text)) peer.dropped('duplicate', 'a repeat of an open request');
      return;
    }
    if (this.#holdStray?.(peer, request)) return;
    // In JSIP, only its `expires` shows that a NOTIFY belongs to a subscription, which has then ended.
    const isStale =
      request.Type === 'NOTIFY' && !peer.speaksSip && readSubscriptionState(request).seconds !== undefined;
    const isRouted = (isFirstRequest(request) && !isStale) || request.Type === 'CANCEL';
    const { 'Request-URI': uri } = request;
    const destination = isRouted ? this.#route(peer, request) : { code: 481 };
    if ('adopt' in destination) {
      const dialogue = new Dialogue(this.context, peer, request, 'in');
      dialogue.owner = destination.adopt(dialogue);
      if (request['Request-URI'] !== uri) dialogue.dialled = uri;
      dialogue.accept(request, dialogue.dialled === undefined ? text : undefined);
    } else if ('forwardToNode' in destination) {
      destination.forwardToNode(peer, request);
    } else {
      this.#refuse(peer, request, destination);
    }
  }

  /** Chooses the destination of a request whose dialogue exists already, because it has been restored. */
  route(peer: Peer, request: Request): ReturnType<Route> {
    return this.#route(peer, request);
  }

  /** Counts a peer's request, and refuses it without routing it. */
  reject(peer: Peer, request: Request, refusal: Refusal): void {
    this.context.stats.message('in', request.Type, 0);
    this.#refuse(peer, request, refusal);
  }

  /** An ACK is never answered. It is normal for one to have no dialogue, as after a failed INVITE. */
  #refuse(peer: Peer, request: Request, refusal: Refusal): void {
    if (request.Type === 'ACK') return;
    this.context.stats.message('out', request.Type, refusal.code);
    peer.send(refusalOf(request, refusal));
  }

  dropped(reason: DropReason): void {
    this.context.stats.dropped.add(reason);
  }

  /** Makes the dialogue for a first request of ours, which the caller then sends on it. */
  open(peer: Peer, request: Request, tenant: TenantRef): Dialogue {
    if (hasDialogue(peer, request.DialogueID)) request.DialogueID = randomUUID();
    return new Dialogue(this.context, peer, request, 'out', tenant);
  }

  /** Ends every dialogue of a peer that will not come back. */
  losePeer(peer: Peer): void {
    for (const dialogue of peer.dialogues.values()) dialogue.losePeer();
    for (const proxied of peer.proxied?.values() ?? []) proxied.losePeer();
  }
}
