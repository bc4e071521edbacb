import type { ListeningPoint } from '../../../sandbox/contract/protocol/sip-local.ts';
import type { Bytes } from '../../endpoints/sip/syntax/message.ts';
import { isReliable, type Flow, endsOf, type FlowEnds } from '../../endpoints/sip/transport/flow.ts';
import type { Transports } from '../../endpoints/sip/transport/transports.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { Node } from '../membership/node.ts';

/** A flow whose socket is on another node. One over UDP goes on from this node's socket if that node is lost. */
export class RemoteFlow implements Flow {
  readonly node: Node;
  readonly address: string;
  readonly port: number;
  readonly #local: ListeningPoint;
  readonly #transports: Transports;
  readonly #claims = new Set<() => void>();
  #isClosed = false;

  constructor(node: Node, { local, address, port }: FlowEnds, transports: Transports) {
    this.node = node;
    this.#local = local;
    this.address = address;
    this.port = port;
    this.#transports = transports;
  }

  get local(): ListeningPoint {
    return (this.node.isLost && this.#transports.pointOf(this.#local.transport)) || this.#local;
  }

  get isOpen(): boolean {
    return !this.#isClosed;
  }

  send(bytes: Bytes, failed?: () => void): void {
    if (!this.#isClosed && !this.node.isLost) return this.node.tellAboutFlow(['send', endsOf(this), bytes]);
    const own = isReliable(this) ? undefined : this.#transports.flowBetween(this);
    if (own) own.send(bytes, failed);
    else if (failed) queueMicrotask(failed);
  }

  claim(_tenant: Tenant | undefined, closed: () => void): () => void {
    this.#claims.add(closed);
    return () => this.#claims.delete(closed);
  }

  /** Only a connection closes. */
  close(): void {
    this.#isClosed = true;
    for (const closed of [...this.#claims]) closed();
  }
}
