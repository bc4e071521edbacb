import { expect } from 'vitest';

const portIn = (body) => Number(/m=audio (\d+)/.exec(body)?.[1]) || undefined;

/** A phone that keeps the rules of offer and answer by itself, and checks the `o=` lines that it is sent. */
export class MediaParty {
  /** Where it listens, and where it sends to, by the last exchange that has succeeded. */
  listensAt;
  sendsTo;
  /** What it does with the next offer: `accept`, `move` to a new port, `refuse`, or accept only after a CANCEL (`cross`). */
  reaction = 'accept';
  #version = 0;
  #lastPort;
  #described;
  #theirs;
  /** The requests of its own that have no final response, by `CSeq`. */
  #open = new Map();
  #held;
  #offeredIn2xx;
  #acks = new Map();

  constructor(phone, firstPort, headers) {
    Object.assign(this, { phone, headers, listensAt: firstPort });
    this.#lastPort = firstPort;
  }

  get isIdle() {
    return this.#open.size === 0;
  }

  /** Sends an INVITE or an UPDATE, to `uri` or else within the call. */
  request(method, { withOffer = true, uri, ...more } = {}) {
    const port = withOffer ? (this.#lastPort += 2) : undefined;
    const fields = { ...this.headers, ...more, body: port && this.#describe(port) };
    const sent = uri ? this.phone.start(method, uri, fields) : this.phone.follow(this.known, method, fields);
    this.#open.set(sent.CSeq, { sent, port });
    return sent;
  }

  /** Handles all that has come, and returns whether there was anything. */
  react() {
    const messages = this.phone.inbox.splice(0);
    for (const message of messages)
      if (message.code) this.#response(message);
      else this.#request(message);
    return messages.length > 0;
  }

  #describe(port) {
    if (port !== this.#described) this.#version++;
    this.#described = port;
    return `v=0\r\no=${this.phone.tag} 1 ${this.#version} IN IP4 127.0.0.1\r\nm=audio ${port} RTP/AVP 0\r\n`;
  }

  /** RFC 3264 §8: the origin stays, and the version rises with each change. */
  #read(body) {
    const [, name, version] = /o=(\S+ \S+) (\d+)/.exec(body);
    const before = this.#theirs;
    this.#theirs = { name, version: Number(version), port: portIn(body) };
    if (before) {
      expect(name).toBe(before.name);
      expect(Number(version)).toBeGreaterThanOrEqual(before.version + (before.port === portIn(body) ? 0 : 1));
    }
    return portIn(body);
  }

  #response(response) {
    const { code, CSeq, body } = response;
    const { sent, port } = this.#open.get(CSeq) ?? {};
    if (code < 200) return;
    if (!sent) return this.#acks.has(CSeq) && this.phone.send(this.#acks.get(CSeq));
    this.#open.delete(CSeq);
    if (code >= 300) return sent.method === 'INVITE' && this.phone.related(sent, 'ACK', { To: response.To });
    this.known ??= response;
    this.sendsTo = this.#read(body);
    this.listensAt = port ?? this.listensAt;
    if (sent.method !== 'INVITE') return;
    const answer = port ? undefined : this.#describe(this.listensAt);
    this.#acks.set(CSeq, this.phone.follow(this.known, 'ACK', { cseq: parseInt(CSeq), body: answer }));
  }

  #request(request) {
    const { phone } = this;
    const { method, body } = request;
    this.known ??= request;
    expect(method).not.toBe('BYE');
    if (method === 'ACK') {
      if (this.#offeredIn2xx) [this.listensAt, this.sendsTo] = [this.#offeredIn2xx, this.#read(body)];
      return void (this.#offeredIn2xx = undefined);
    }
    if (method === 'CANCEL') {
      if (this.#held) this.#accept(this.#held, true);
      this.#held = undefined;
      return void phone.answer(request, 200);
    }
    if (method === 'UPDATE' && body === '') return void phone.answer(request, 200, this.headers);
    if (!this.isIdle) return void phone.answer(request, 491);
    const { reaction } = this;
    this.reaction = 'accept';
    if (reaction === 'refuse') phone.answer(request, 488);
    else if (reaction === 'cross' && method === 'INVITE') phone.answer((this.#held = request), 100);
    else this.#accept(request, reaction === 'move');
  }

  #accept(request, moves) {
    const port = moves ? (this.#lastPort += 2) : this.listensAt;
    if (request.body === '') this.#offeredIn2xx = port;
    else [this.listensAt, this.sendsTo] = [port, this.#read(request.body)];
    this.phone.answer(request, 200, { ...this.headers, body: this.#describe(port) });
  }
}
