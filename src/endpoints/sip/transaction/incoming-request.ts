import type { Refusal } from '../../../../sandbox/contract/protocol/status.ts';
import type { Tap } from '../../../dialogue/interfaces.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import { tagOf, toBytes, type Bytes, type SipMessage } from '../syntax/message.ts';
import { header, reasonOf, writeResponse, type OwnResponse } from '../syntax/write.ts';
import type { Flow } from '../transport/flow.ts';
import type { Transactions } from './layer.ts';
import type { ServerTransaction } from './server.ts';

export interface SipRefusal extends Refusal {
  lines?: Bytes;
}

export function responseFor({ code, reason, retryAfter, lines = '' }: SipRefusal): OwnResponse {
  if (reason !== undefined) lines += header('Reason', toBytes(reasonOf(code, reason)));
  if (retryAfter !== undefined) lines += header('Retry-After', retryAfter);
  return { code, lines };
}

/** A new request. It has no transaction until `accept` is called, so an unauthenticated request takes no memory. */
export class IncomingRequest {
  readonly request: SipMessage;
  readonly flow: Flow;
  transaction: ServerTransaction | undefined;
  readonly #layer: Transactions;
  #tap: Tap | undefined;

  constructor(layer: Transactions, request: SipMessage, flow: Flow) {
    this.#layer = layer;
    this.request = request;
    this.flow = flow;
  }

  accept(tenant: Tenant): ServerTransaction {
    this.transaction ??= this.#layer.serve(tenant, this.request, this.flow);
    this.transaction.tap = this.#tap;
    return this.transaction;
  }

  /** Shows the request to the tap, and from now on its responses and retransmissions too. */
  watch(tap: Tap | undefined): void {
    this.#tap = tap;
    if (this.transaction) this.transaction.tap = tap;
    tap?.wire('in', this.request.bytes);
  }

  /** Serialises a response. `tag` is added to `To`, unless the request's `To` has a tag. */
  write(response: OwnResponse, tag?: Bytes): Bytes {
    const { request, transaction } = this;
    const isNeeded = response.code > 100 && tagOf(request.to) === '';
    if (isNeeded) tag ??= transaction?.tag || this.#layer.statelessTag(request);
    return writeResponse(request, response, isNeeded ? (tag as Bytes) : '', this.flow);
  }

  /** Sends what {@link write} has made. */
  send(code: number, bytes: Bytes): void {
    if (this.transaction) this.transaction.respond(code, bytes);
    else this.#layer.reply(this.request, this.flow, bytes, this.#tap);
  }

  respond(response: OwnResponse, tag?: Bytes): void {
    if (this.request.method !== 'ACK') this.send(response.code, this.write(response, tag));
  }

  refuse(refusal: SipRefusal): void {
    this.respond(responseFor(refusal));
  }
}
