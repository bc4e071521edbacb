import type { JsipSession } from '../rtclib/types.ts';

const MAX_FORKS = 64;

/** The id of the dialogue that a fork's id belongs to, and the fork's number. */
export function readForkId(id: string): [id: string, fork: number] {
  const [, base, fork] = /^(.*)#(\d+)$/s.exec(id) ?? [];
  return base === undefined ? [id, 1] : [base, Number(fork)];
}

/**
 * Gives each early dialogue of one INVITE its own id. The host treats them as one dialogue, and tells their messages
 * apart by the `Fork` header. The first fork keeps the dialogue's id.
 */
export class Forks {
  readonly #whole: JsipSession;
  readonly #sessions = new Map<number, JsipSession>();
  /** Maps the id of another dialogue's fork to the number of the fork here that forwards its responses. */
  readonly #forwarded = new Map<string, number>();
  #winner: number | undefined;

  constructor(whole: JsipSession) {
    this.#whole = whole;
    this.sessionOf(1);
  }

  get live(): JsipSession[] {
    return [...this.#sessions].filter(([fork]) => this.isLive(fork)).map(([, session]) => session);
  }

  isLive(fork: number): boolean {
    return this.#winner === undefined ? this.#sessions.has(fork) : fork === this.#winner;
  }

  /** The fork that a message from the host is in, given its `Fork`. */
  numberOf(named: unknown): number {
    const isFork = Number.isInteger(named) && (named as number) > 1 && (named as number) <= MAX_FORKS;
    return this.#winner ?? (isFork ? (named as number) : 1);
  }

  sessionOf(fork: number): JsipSession {
    const whole = this.#whole;
    const isOver = (): boolean => !this.isLive(fork);
    const session = this.#sessions.get(fork) ?? {
      ...whole,
      dialogueId: fork === 1 ? whole.dialogueId : `${whole.dialogueId}#${fork}`,
      get state() {
        return isOver() ? 'ended' : whole.state;
      },
    };
    this.#sessions.set(fork, session);
    return session;
  }

  /** The id of the fork here that forwards the responses of another dialogue's fork `id`. It is made on first use. */
  counterpartOf(id: string): string {
    const fork = this.#forwarded.get(id) ?? Math.max(...this.#sessions.keys()) + 1;
    if (fork > MAX_FORKS) throw new RangeError(`an INVITE may have ${MAX_FORKS} early dialogues`);
    this.#forwarded.set(id, fork);
    return this.sessionOf(fork).dialogueId;
  }

  /** Call after each message. If the message answered the INVITE, returns the other forks, which have now ended. */
  passed(fork: number): JsipSession[] {
    if (this.#winner !== undefined || this.#whole.state !== 'established') return [];
    this.#winner = fork;
    return [...this.#sessions].filter(([other]) => other !== fork).map(([, session]) => session);
  }
}
