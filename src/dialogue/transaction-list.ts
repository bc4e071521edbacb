import type { StackStats } from '../../metrics/stats.ts';
import type { Request } from '../../sandbox/contract/protocol/message.ts';
import type { Quota } from './interfaces.ts';

/** The limit for each direction of one dialogue. */
export const MAX_OPEN_TRANSACTIONS = 256;

const NONE: readonly never[] = [];

/**
 * The open transactions in one direction of a dialogue. There is seldom more than one, so they are in an array. The
 * array is replaced on each change, so that a loop over `all` can close the transactions that it visits.
 */
export class TransactionList<T extends { request: Request; weight: number }> {
  all: readonly T[] = NONE;
  readonly #stats: StackStats;
  readonly #quota: Quota;

  constructor(stats: StackStats, quota: Quota) {
    this.#stats = stats;
    this.#quota = quota;
  }

  get isFull(): boolean {
    return this.all.length >= MAX_OPEN_TRANSACTIONS;
  }

  find(cseq: number): T | undefined {
    for (const transaction of this.all) if (transaction.request.CSeq === cseq) return transaction;
    return undefined;
  }

  add(transaction: T): void {
    this.all = this.all.length === 0 ? [transaction] : [...this.all, transaction];
    this.#stats.transactions++;
    this.#quota.bytes += transaction.weight;
  }

  remove(transaction: T): void {
    const before = this.all;
    this.all =
      before.length === 1 && before[0] === transaction ? NONE : before.filter((other) => other !== transaction);
    if (this.all.length === before.length) return;
    this.#stats.transactions--;
    this.#quota.bytes -= transaction.weight;
  }
}
