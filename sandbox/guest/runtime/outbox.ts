import { ATTACHED, ATTACHMENT_MARK, type Command, type GuestLimits } from '../../contract/boundary/turn.ts';
import type { Message } from '../../contract/protocol/message.ts';

/** The turn ends once this many commands or bytes are queued, so that the host gets small batches early. */
const BATCH_COMMANDS = 1024;
const BATCH_BYTES = 256 * 1024;
const LEAST_ATTACHED = 256;

/** The commands on their way to the host. What does not fit into one turn waits for the next. */
export class Outbox {
  readonly #limits: GuestLimits;
  readonly #hits = new Map<keyof GuestLimits, number>();
  #commands: string[] = [];
  /** For each command, its attachment with the mark before it, or `''`. */
  #attachments: string[] = [];
  #bytes = 0;
  #spentCommands = 0;
  #spentBytes = 0;

  constructor(limits: GuestLimits) {
    this.#limits = limits;
  }

  get isBatchFull(): boolean {
    return this.#commands.length >= BATCH_COMMANDS || this.#bytes >= BATCH_BYTES;
  }

  /** Resets the limits on commands and bytes for each event, so that no task fails for what other tasks have sent. */
  renewAllowance(): void {
    this.#spentCommands = 0;
    this.#spentBytes = 0;
  }

  /** Queues something that the plugin asked for. */
  ask(command: Command): void {
    this.#ask(JSON.stringify(command), '');
  }

  /** Like {@link ask}, for a command that ends with a message. A long text body becomes an attachment. */
  askToSend(command: Command, message: Message): void {
    const { Body } = message;
    const isAttached =
      typeof Body === 'string' &&
      Body.length >= LEAST_ATTACHED &&
      !Body.includes(ATTACHMENT_MARK) &&
      Body.isWellFormed();
    if (!isAttached) return this.ask(command);
    this.#ask(JSON.stringify([...command.slice(0, -1), { ...message, Body: 0 }, ATTACHED]), ATTACHMENT_MARK + Body);
  }

  #ask(text: string, attachment: string): void {
    const length = text.length + attachment.length;
    if (this.#spentCommands >= this.#limits.turnCommands) throw this.overLimit('turnCommands', 'commands in one turn');
    if (this.#spentBytes + length > this.#limits.turnBytes) throw this.overLimit('turnBytes', 'bytes in one turn');
    this.#spentCommands++;
    this.#spentBytes += length;
    this.#queue(text, attachment);
  }

  /** Queues one of the runtime's own commands. No limit is checked, because these must not fail. */
  tell(command: Command): void {
    this.#queue(JSON.stringify(command), '');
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
    const count = this.#nextBatch();
    const batch = this.#commands.splice(0, count);
    batch.push(JSON.stringify(['status', tasks, ended, events + this.#commands.length] satisfies Command));
    return `[${batch.join(',')}]${this.#attachments.splice(0, count).join('')}`;
  }

  #queue(text: string, attachment: string): void {
    this.#commands.push(text);
    this.#attachments.push(attachment);
    this.#bytes += text.length + attachment.length + 1;
  }

  /** The number of queued commands that fit into this turn. */
  #nextBatch(): number {
    const { turnCommands, turnBytes } = this.#limits;
    let count = 0;
    let bytes = 0;
    for (const text of this.#commands) {
      const length = text.length + (this.#attachments[count] as string).length;
      if (count > 0 && (count === turnCommands || bytes + length > turnBytes)) break;
      count++;
      bytes += length + 1;
    }
    this.#bytes -= bytes;
    return count;
  }
}
