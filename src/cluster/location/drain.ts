import type { DialogueHandle } from '../../dialogue/interfaces.ts';
import { CloseCode } from '../../endpoints/jsip/connection.ts';
import type { JsipEndpoint } from '../../endpoints/jsip/jsip-endpoint.ts';

/** How long messages are kept for the clients that this node has disconnected. */
const RECONNECT_MS = 2000;

const dialoguesOf = ({ dialogues, proxied }: JsipEndpoint) => [...dialogues.values(), ...(proxied?.values() ?? [])];

/**
 * Sends a draining node's clients to other nodes. A client is disconnected when the dialogues that it had at the start
 * of the drain have ended or can move. Later dialogues move with the client, so a client that is called all the time cannot keep
 * the node from stopping.
 */
export class Drain {
  readonly #earlier: WeakSet<object>;
  readonly #canMove: (dialogue: DialogueHandle) => boolean;
  #dismissedAt = -Infinity;

  constructor(clients: JsipEndpoint[], canMove: (dialogue: DialogueHandle) => boolean) {
    this.#canMove = canMove;
    this.#earlier = new WeakSet(clients.flatMap(dialoguesOf));
  }

  keeps(client: JsipEndpoint): boolean {
    return (
      client.dialogueCount > 0 &&
      dialoguesOf(client).some((dialogue) => this.#earlier.has(dialogue) && !this.#canMove(dialogue))
    );
  }

  /** Call at intervals, with the clients that no other node has taken yet. Returns whether to wait for any client. */
  proceed(clients: JsipEndpoint[]): boolean {
    for (const client of clients) {
      if (!client.connection?.isOpen || this.keeps(client)) continue;
      client.connection.dismiss(CloseCode.goingAway, 'the node is shutting down');
      this.#dismissedAt = performance.now();
    }
    return clients.length > 0 && performance.now() < this.#dismissedAt + RECONNECT_MS;
  }
}
