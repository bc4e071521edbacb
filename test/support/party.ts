import { once } from 'node:events';
import { expect } from 'vitest';
import { WebSocket } from 'ws';

let lastDialogue = 0;

/** A JSIP client on a real socket, which keeps what it receives in an inbox. */
export class Party {
  inbox = [];
  #wake = () => {};

  static async connect(url, userid, options = {}) {
    const ws = new WebSocket(`${url}${url.includes('?') ? '&' : '?'}userid=${encodeURIComponent(userid)}`, options);
    const party = new Party(ws, userid);
    await once(ws, 'open');
    return party;
  }

  constructor(ws, id) {
    this.ws = ws;
    this.id = id;
    this.closed = new Promise((resolve) => ws.on('close', (code, reason) => resolve({ code, reason: String(reason) })));
    ws.on('error', () => {});
    ws.on('message', (data) => {
      const message = JSON.parse(data);
      if (this.onMessage?.(message)) return;
      this.inbox.push(message);
      this.#wake();
    });
  }

  send(message) {
    this.ws.send(typeof message === 'string' ? message : JSON.stringify(message));
    return message;
  }

  /** Starts a dialogue with an SLP. */
  start(Type, slp, headers = {}) {
    const To = headers['Request-URI'] ?? 'bob@x';
    const Router = slp && `host.test;type=${slp}`;
    return this.send({
      Type,
      'Request-URI': To,
      From: this.id,
      To,
      DialogueID: `d${++lastDialogue}`,
      CSeq: 1,
      Router,
      ...headers,
    });
  }

  /** Sends a request in the dialogue of an earlier message. */
  follow({ DialogueID }, Type, CSeq, headers = {}) {
    return this.send({ Type, 'Request-URI': 'any text', From: this.id, To: 'any text', DialogueID, CSeq, ...headers });
  }

  answer({ From, To, DialogueID, CSeq }, Code, headers = {}) {
    return this.send({ Type: 'RESPONSE', Code, From, To, DialogueID, CSeq, ...headers });
  }

  /** The next message, which must have these headers. */
  async next(wanted = {}) {
    if (this.inbox.length === 0) {
      await new Promise((resolve, reject) => {
        const timer = setTimeout(
          () => reject(new Error(`${this.id} got nothing, and wanted ${JSON.stringify(wanted)}`)),
          Number(process.env.WAIT_MS ?? 20_000),
        );
        this.#wake = () => resolve(clearTimeout(timer));
      });
    }
    const message = this.inbox.shift();
    expect(message).toMatchObject(wanted);
    return message;
  }

  /** Sends a MESSAGE to an SLP and returns the response. */
  ask(slp, Body, headers = {}) {
    const { DialogueID } = this.start('MESSAGE', slp, { Body, ...headers });
    return this.next({ Type: 'RESPONSE', DialogueID });
  }

  /** Resolves when the host has read all that we have sent, and we all that it had written by then. */
  async flush() {
    if (this.ws.readyState !== WebSocket.OPEN) return;
    this.ws.ping();
    await Promise.race([new Promise((resolve) => this.ws.once('pong', resolve)), this.closed]);
  }

  async close() {
    this.ws.close();
    await this.closed;
  }
}

/** Sets up a call through `b2bua`, and returns the INVITE of each leg. */
export async function establish(caller, callee, slp = 'b2bua', headers = {}) {
  const a = caller.start('INVITE', slp, { 'Request-URI': callee.id, Body: 'offer', ...headers });
  const b = await callee.next({ Type: 'INVITE' });
  callee.answer(b, 200, { Body: 'answer' });
  await caller.next({ Code: 200, CSeq: 1 });
  caller.follow(a, 'ACK', 2, { RelatedID: 1 });
  await callee.next({ Type: 'ACK' });
  return { a, b };
}
