import { hash, randomUUID } from 'node:crypto';
import type { SipStats } from '../../../../metrics/stats.ts';
import { BRANCH_COOKIE, viaOf, type ListeningPoint } from '../../../../sandbox/contract/protocol/sip-local.ts';
import type { Clock } from '../../../base/clock.ts';
import type { Tap } from '../../../dialogue/interfaces.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Answerable, Bytes, SipMessage } from '../syntax/message.ts';
import { writeRequest, type OwnRequest } from '../syntax/write.ts';
import { returnHop, type Flow } from '../transport/flow.ts';
import type { Transports } from '../transport/transports.ts';
import { ClientTransaction, type Outcome, type Sender } from './client.ts';
import { ServerTransaction } from './server.ts';

/** Roughly the memory that a transaction takes, besides the text that it stores. */
const TRANSACTION_BYTES = 512;

/** The methods that create a dialogue or refresh its target. */
const WITH_CONTACT = new Set(['INVITE', 'UPDATE', 'SUBSCRIBE', 'NOTIFY', 'REFER']);
export const takesContact = (method: string): boolean => WITH_CONTACT.has(method);

/** For tags, branches and Call-IDs. It is random, since whoever knows one can act in its transaction or dialogue. */
export const newToken = (): string => randomUUID().slice(0, 8) + randomUUID().slice(24);

export const newBranch = (): string => BRANCH_COOKIE + newToken();

export const isOwnTag = (tag: Bytes): boolean => /^[\da-f]{20}(\.\d+)?$/.test(tag);
export const isOwnBranch = (branch: unknown): boolean => /^z9hG4bK[\da-f]{20}$/.test(String(branch));

export function contactAt({ transport, host, port }: ListeningPoint, isSips: boolean, params: Bytes = ''): Bytes {
  if (isSips && transport === 'tls') return `<sips:${host}:${port}${params}>`;
  return `<sip:${host}:${port}${transport === 'udp' ? '' : `;transport=${transport === 'wss' ? 'ws' : transport}`}${params}>`;
}

/**
 * RFC 3261 §17.2.3. The key has `Call-ID` and `CSeq` for peers whose branches are not unique. It lacks the address in
 * `Via`, which a phone changes in its CANCEL or ACK once it has learnt its public one.
 */
function keyOf({ via, callId, cseq }: SipMessage, method: string): string {
  const { branch } = via.params;
  const isUnique =
    typeof branch === 'string' && branch.length > BRANCH_COOKIE.length && branch.startsWith(BRANCH_COOKIE);
  return `${isUnique ? branch : [branch, via.host, via.port].join(' ')} ${callId} ${cseq} ${method}`;
}

/** The transaction layer: every open transaction, and the finished ones that are kept to absorb retransmissions. */
export class Transactions {
  readonly clock: Clock;
  readonly transports: Transports;
  readonly clients = new Map<string, ClientTransaction>();
  readonly servers = new Map<string, ServerTransaction>();
  readonly #stats: SipStats;
  readonly #salt = newToken();

  constructor(clock: Clock, transports: Transports, stats: SipStats) {
    this.clock = clock;
    this.transports = transports;
    this.#stats = stats;
  }

  get size(): number {
    return this.clients.size + this.servers.size;
  }

  /** Returns `false` for a message that belongs to no transaction. */
  absorbs(message: SipMessage, flow: Flow): boolean {
    const { method } = message;
    if (message.code === 0)
      return this.servers.get(keyOf(message, method === 'ACK' ? 'INVITE' : method))?.absorbs(message, flow) ?? false;
    const transaction = this.clients.get(`${String(message.via.params.branch)} ${method}`);
    transaction?.receive(message, flow);
    return transaction !== undefined;
  }

  cancelledBy(cancel: SipMessage): ServerTransaction | undefined {
    return this.servers.get(keyOf(cancel, 'INVITE'));
  }

  serve(tenant: Tenant, request: SipMessage, flow: Flow): ServerTransaction {
    const { method, via } = request;
    return new ServerTransaction(this, tenant, keyOf(request, method), method === 'INVITE', flow, returnHop(via, flow));
  }

  request(
    sender: Sender,
    flow: Flow,
    request: OwnRequest,
    report: (outcome: Outcome) => void,
    branch = newBranch(),
  ): ClientTransaction {
    return new ClientTransaction(this, sender, flow, branch, request, report);
  }

  write(flow: Flow, request: OwnRequest, branch: string): Bytes {
    const contact = takesContact(request.method) ? contactAt(flow.local, request.uri.startsWith('sips:')) : undefined;
    return writeRequest(request, this.via(flow, branch), contact);
  }

  via({ local }: Flow, branch: string): Bytes {
    return `${viaOf(local, branch)};rport`;
  }

  /** A `To` tag that is the same for each retransmission of a request (RFC 3261 §8.2.7). */
  statelessTag({ via }: Answerable): Bytes {
    return hash('sha256', `${this.#salt}${String(via.params.branch)}`).slice(0, 16);
  }

  /** Sends a response with no transaction. */
  reply({ via }: Answerable, flow: Flow, bytes: Bytes, tap?: Tap): void {
    const back = this.transports.reach(returnHop(via, flow));
    if (back) this.transmit(back, bytes, tap);
  }

  transmit(flow: Flow, bytes: Bytes, tap?: Tap, failed?: () => void): void {
    tap?.wire('out', bytes);
    this.#stats.sent.add(flow.local.transport);
    flow.send(bytes, failed);
  }

  retransmit(flow: Flow, bytes: Bytes, tap: Tap | undefined): void {
    tap?.wire('out', bytes, true);
    this.#stats.retransmissions++;
    this.transmit(flow, bytes);
  }

  /** Replaces a transaction's weight in its tenant's quota, and returns the new one: 0 without `keptBytes`. */
  weigh(tenant: Tenant, before: number, keptBytes?: number): number {
    const weight = keptBytes === undefined ? 0 : TRANSACTION_BYTES + keptBytes;
    tenant.quota.sipBytes += weight - before;
    return weight;
  }

  close(): void {
    for (const transaction of [...this.clients.values(), ...this.servers.values()]) transaction.end();
  }
}
