import { isAnsweredByPlugin, type Message, type Method } from '../../contract/protocol/message.ts';
import { responseTo } from '../../contract/protocol/status.ts';
import { Jsip } from '../rtclib/jsip.ts';
import type { Handler, JsipSession } from '../rtclib/types.ts';
import { runtime } from './current-runtime.ts';
import type { Forks } from './forks.ts';
import type { Scope } from './scope.ts';
import type { GuestTask } from './task.ts';

type Writable<T> = { -readonly [K in keyof T]: T[K] };

interface Transaction {
  request: Jsip;
  code: number;
}

interface Awaited {
  type: Method;
  cseq: number;
  transaction: Transaction;
  isCancelled: boolean;
}

const NONE: readonly never[] = [];

/** What the plugin has seen of a dialogue. The host holds the real state, and is always a little ahead. */
export class GuestDialogue implements Scope {
  readonly handle: number;
  readonly id: string;
  readonly task: GuestTask;
  readonly entry: Handler | undefined;
  /**
   * `reserved`: the plugin made the id, and no dialogue uses it now. `stray`: the plugin sent a request on an unknown
   * id.
   */
  state: 'reserved' | 'live' | 'stray';
  /** Whether the dialogue keeps its task alive. It does so until the host reports its end. */
  isHeld = false;
  /** The plugin has asked to end the dialogue, or has cancelled its first INVITE. */
  isEnding = false;
  /** The dialogue's events are ignored until the host answers `attach`, because they are out of date. */
  isMuted = false;
  /** Whether a SIP party has started the dialogue. */
  isSip = false;
  session: Writable<JsipSession> | undefined;
  /** Set once the plugin sees each early dialogue under a separate id. */
  forks: Forks | undefined;
  /** How many of the peer's requests the plugin has been given to answer. */
  seen = 0;
  lastCseq = 0;
  /** Links in the list of the task's dialogues. */
  previous: GuestDialogue | undefined;
  next: GuestDialogue | undefined;
  #awaited: readonly Awaited[] = NONE;

  constructor(handle: number, id: string, task: GuestTask, entry: Handler | undefined, state: GuestDialogue['state']) {
    this.handle = handle;
    this.id = id;
    this.task = task;
    this.entry = entry;
    this.state = state;
  }

  get awaitsResponse(): boolean {
    return this.#awaited.length > 0;
  }

  /** Notes a message from the host, and returns it as the plugin will see it. */
  receive(userid: string, method: Method, cseq: number, message: Message): Jsip {
    const msg = new Jsip(method, 0, this.id, message);
    if (message.Type === 'RESPONSE') {
      message.CSeq = cseq;
      msg.code = message.Code;
      this.#matchResponse(msg);
    } else {
      msg.transaction = { request: msg, code: 0 };
      if (method === 'INVITE' && this.seen === 0 && this.handle > 0)
        this.#startSession('incoming', msg.from, msg.to, msg.from);
      if (isAnsweredByPlugin(method)) this.seen++;
    }
    msg.userid = userid;
    msg.session = this.session;
    this.#advanceSession(msg, 'incoming');
    return msg;
  }

  /** Notes a message that the plugin has sent. */
  sent(msg: Jsip, opens: boolean): void {
    if (msg.code !== 0) {
      if (msg.transaction) (msg.transaction as Transaction).code = msg.code;
    } else {
      if (opens && msg.type === 'INVITE') this.#startSession('outgoing', msg.requestUri, msg.from, msg.to);
      const transaction = (msg.transaction = { request: msg, code: 0 });
      const type = msg.type as Method;
      if (opens || isAnsweredByPlugin(type)) {
        this.#awaited = [...this.#awaited, { type, cseq: msg.cseq, transaction, isCancelled: false }];
        this.task.awaited++;
      } else if (type !== 'ACK') {
        this.cancelInvite();
      }
      this.lastCseq = Math.max(this.lastCseq, msg.cseq % 2 ** 30);
    }
    msg.session = this.session;
    this.#advanceSession(msg, 'outgoing');
  }

  /** Stops waiting for the dialogue's open requests, because no response to them will arrive. */
  abandonRequests(): void {
    this.task.awaited -= this.#awaited.length;
    this.#awaited = NONE;
  }

  cancelInvite(): void {
    this.isEnding ||= this.session?.state === 'early';
    for (const awaited of this.#awaited) if (awaited.type === 'INVITE') awaited.isCancelled = true;
  }

  term(session: JsipSession | undefined = this.session): Jsip {
    const { requestUri = '', from = '', to = '', dialogueId = this.id } = session ?? {};
    const msg = new Jsip('TERM', 0, dialogueId, {
      Type: 'TERM',
      'Request-URI': requestUri,
      From: from,
      To: to,
      DialogueID: dialogueId,
      CSeq: 0,
    });
    msg.session = session;
    return msg;
  }

  #matchResponse(msg: Jsip): void {
    const awaited = this.#awaited.find(({ type, cseq }) => type === msg.type && cseq === msg.cseq);
    if (!awaited) return;
    if (awaited.isCancelled && msg.code >= 200 && msg.code < 300) {
      // This 2xx crossed our CANCEL between the host and the guest. The host undoes the 2xx, so the plugin gets a 487.
      const terminated = responseTo(msg.rawMsg as Message, 487);
      for (const name in msg.rawMsg) msg.delHeader(name);
      Object.assign(msg.rawMsg, terminated);
      msg.code = 487;
    }
    msg.transaction = awaited.transaction;
    awaited.transaction.code = msg.code;
    if (msg.code < 200) return;
    this.task.awaited--;
    this.#awaited = this.#awaited.length === 1 ? NONE : this.#awaited.filter((other) => other !== awaited);
  }

  #startSession(direction: JsipSession['direction'], requestUri: string, from: string, to: string): void {
    this.session = { dialogueId: this.id, direction, state: 'early', requestUri, from, to };
    if (this.isSip) this.session.isFromSip = true;
  }

  #advanceSession({ type, code }: Jsip, direction: JsipSession['direction']): void {
    const { session } = this;
    if (!session) return;
    if (type === 'BYE') session.state = 'ended';
    else if (session.state !== 'early') return;
    else if (type === 'CANCEL' && direction === 'incoming' && !runtime().lifecycle.handlesCancel)
      session.state = 'ended';
    else if (type === 'INVITE' && code >= 200 && code !== 491 && direction !== session.direction) {
      session.state = code < 300 ? 'established' : 'ended';
    }
  }
}
