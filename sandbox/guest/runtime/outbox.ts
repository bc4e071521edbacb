import type { Command, GuestLimits } from '../../contract/turn.ts';

/** Once this much is waiting the turn ends, so that the host gets small batches, and early. */
const BATCH_COMMANDS = 1024;
const BATCH_BYTES = 256 * 1024;

/** The commands on their way to the host. What does not fit into one turn waits for the next. */
export class Outbox {
  readonly #limits: GuestLimits;
  readonly #hits = new Map<keyof GuestLimits, number>();
  #commands: string[] = [];
  #bytes = 0;
  #spentCommands = 0;
  #spentBytes = 0;

  constructor(limits: GuestLimits) {
    this.#limits = limits;
  }

  get isBatchFull(): boolean {
    return this.#commands.length >= BATCH_COMMANDS || this.#bytes >= BATCH_BYTES;
  }

  /** Each event has the whole allowance, so that a task never fails for what its neighbours in a batch have sent. */
  renewAllowance(): void {
    this.#spentCommands = 0;
    this.#spentBytes = 0;
  }

  /** Queues something that the plugin asked for. */
  ask(command: Command): void {
    const text = JSON.stringify(command);
    if (this.#spentCommands >= this.#limits.turnCommands) throw this.overLimit('turnCommands', 'commands in one turn');
    if (this.#spentBytes + text.length > this.#limits.turnBytes) throw this.overLimit('turnBytes', 'bytes in one turn');
    this.#spentCommands++;
    this.#spentBytes += text.length;
    this.#queue(text);
  }

  /** Queues the runtime's own book-keeping, which must not fail. */
  tell(command: Command): void {
    this.#queue(JSON.stringify(command));
  }

  countHit(limit: keyof GuestLimits): void {
    this.#hits.set(limit, (this.#hits.get(limit) ?? 0) + 1);
  }

  overLimit(limit: keyof GuestLimits, what: string): RangeError {
    this.countHit(limit);
    return new RangeError(`more than ${this.#limits[limit]} ${what} (limits.${limit})`);
  }

  /** Returns the turn's commands as a JSON array, closed by `status`. */
  take(tasks: number, ended: number, events: number): string {
    for (const [limit, times] of this.#hits) this.tell(['limitHit', limit, times]);
    this.#hits.clear();
    const batch = this.#nextBatch();
    batch.push(JSON.stringify(['status', tasks, ended, events + this.#commands.length] satisfies Command));
    return `[${batch.join(',')}]`;
  }

  #queue(text: string): void {
    this.#commands.push(text);
    this.#bytes += text.length + 1;
  }

  #nextBatch(): string[] {
    const { turnCommands, turnBytes } = this.#limits;
    let count = 0;
    let bytes = 0;
    for (const { length } of this.#commands) {
      if (count > 0 && (count === turnCommands || bytes + length > turnBytes)) break;
      count++;
      bytes += length + 1;
    }
    this.#bytes -= bytes;
    const batch = this.#commands;
    this.#commands = count === batch.length ? [] : batch.splice(count);
    return batch;
  }
}
