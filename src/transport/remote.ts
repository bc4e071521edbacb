import type { Message, Request } from '../../sandbox/contract/message.ts';
import type { Timer } from '../clock.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import { BadFrame, parseFrame } from '../jsip/parse.ts';
import type { Peer } from '../jsip/parties.ts';
import { CloseCode, type Connection } from './connection.ts';
import type { TransportContext } from './context.ts';

/** A user or another server. It outlasts its connections: while it has none, its messages wait for the next. */
export class Remote implements Peer {
  readonly id: string;
  tenant: string;
  readonly dialogues = new Map<string, Dialogue>();
  connection: Connection | undefined;
  readonly #context: TransportContext;
  readonly #lost: (remote: Remote) => void;
  readonly #waiting = new Map<Message, string>();
  #waitingBytes = 0;
  #grace: Timer | undefined;
  #isLost = false;

  constructor(context: TransportContext, id: string, tenant: string, lost: (remote: Remote) => void) {
    this.#context = context;
    this.id = id;
    this.tenant = tenant;
    this.#lost = lost;
  }

  /** The second half of the queue is kept for the dialogues that exist, so that new ones cannot cost it a call. */
  get takesNewDialogues(): boolean {
    const { awayMessages, unreadOutput } = this.#context.config.current.clients;
    const unread = this.#waitingBytes + (this.connection?.unreadBytes ?? 0);
    const isBehind = this.#waiting.size * 2 >= awayMessages || unread * 2 >= unreadOutput;
    if (isBehind) this.#context.complaints.limitHit(this, this.connection ? 'unreadOutput' : 'awayMessages');
    return !isBehind && !this.#isLost;
  }

  /** Takes the place of the connection that it has, if any. */
  attach(connection: Connection): void {
    this.#grace?.cancel();
    this.connection?.close(CloseCode.replaced, 'replaced by a newer connection');
    this.connection = connection;
    connection.listen({
      frame: (text) => this.#receive(text),
      oversized: () => this.#context.complaints.limitHit(this, 'frameSize'),
      closed: () => this.detach(),
    });
    for (const text of this.#waiting.values()) connection.send(text);
    this.#waiting.clear();
    this.#waitingBytes = 0;
  }

  protected detach(): void {
    const { clock, config } = this.#context;
    this.connection = undefined;
    this.#grace = clock.after(config.current.jsip.reconnectGrace, () => this.lose());
  }

  send(message: Message): void {
    if (this.#isLost) return;
    const { awayMessages, unreadOutput } = this.#context.config.current.clients;
    const { connection } = this;
    const text = JSON.stringify(message);
    if (connection?.isOpen) {
      connection.send(text);
      if (connection.unreadBytes > unreadOutput) this.#overflow('unreadOutput');
    } else {
      this.#waiting.set(message, text);
      this.#waitingBytes += text.length;
      if (this.#waiting.size > awayMessages) this.#overflow('awayMessages');
      else if (this.#waitingBytes > unreadOutput) this.#overflow('unreadOutput');
    }
  }

  withdraw(request: Request): void {
    this.#waitingBytes -= this.#waiting.get(request)?.length ?? 0;
    this.#waiting.delete(request);
  }

  /** Ends its dialogues and frees all that is kept for it. */
  lose(code: number = CloseCode.goingAway, reason = ''): void {
    this.#giveUp(code, reason);
    this.#context.stack.losePeer(this);
  }

  #giveUp(code: number, reason: string): void {
    if (this.#isLost) return;
    this.#isLost = true;
    this.#grace?.cancel();
    this.#waiting.clear();
    this.#lost(this);
    this.connection?.close(code, reason);
    this.connection = undefined;
  }

  /** Its dialogues cannot go on with messages missing. They end once the stack, which is calling us, has returned. */
  #overflow(limit: 'awayMessages' | 'unreadOutput'): void {
    this.#context.complaints.limitHit(this, limit);
    this.#giveUp(CloseCode.policy, `clients.${limit}`);
    queueMicrotask(() => this.lose());
  }

  #receive(text: string): void {
    const { stack, config, complaints } = this.#context;
    const message = parseFrame(text, config.current.clients.jsonDepth);
    if (!(message instanceof BadFrame)) return stack.receive(this, message, text);
    if (message.isTooDeep) complaints.limitHit(this, 'jsonDepth');
    if (message.request) stack.reject(this, message.request, { code: 400, reason: message.fault });
    else complaints.dropped(this, 'malformed', message.fault);
  }
}
