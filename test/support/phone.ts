/** A SIP peer that sends only what it is told to. It shares no code with the host, and repeats nothing by itself. */
import { AssertionError } from 'node:assert';
import { createHash, randomUUID } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect } from 'node:net';
import { connect as connectSecurely } from 'node:tls';
import { expect, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { matches } from '../../src/sdk/testing/match.ts';
import { PATIENCE_MS, startHost } from './host.ts';

export const ANY = '127.0.0.1:0';
export const sdp = (who, version = 1) => `v=0\r\no=${who} 1 ${version} IN IP4 127.0.0.1\r\nm=audio 4000 RTP/AVP 0\r\n`;
export const tagIn = (value) => /;tag=([^;]+)/.exec(value)?.[1];

/** `{ method, uri }` or `{ code }`, each header by its name with repeats joined by a line end, `body`, and `text`. */
export function read(text) {
  const end = text.indexOf('\r\n\r\n');
  const [start, ...lines] = text.slice(0, end).split('\r\n');
  const [first, second] = start.split(' ');
  const message = first === 'SIP/2.0' ? { code: Number(second) } : { method: first, uri: second };
  for (const [, name, value] of lines.map((line) => /^(.*?): ?(.*)$/s.exec(line)))
    message[name] = name in message ? `${message[name]}\n${value}` : value;
  return Object.defineProperty({ ...message, body: text.slice(end + 4) }, 'text', { value: text });
}

function write({ method, uri, code, body = '', ...headers }) {
  const type = body.startsWith('v=0') ? 'application/sdp' : undefined;
  const lines = Object.entries({ 'Content-Type': type, ...headers, 'Content-Length': body.length })
    .filter(([, value]) => value !== undefined)
    .flatMap(([name, value]) =>
      String(value)
        .split('\n')
        .map((each) => `${name}: ${each}`),
    );
  return [code ? `SIP/2.0 ${code} As it is` : `${method} ${uri} SIP/2.0`, ...lines, '', body].join('\r\n');
}

export function credentials(challenge, { method, uri }, username, password, nc = '00000001', cnonce = 'c') {
  const [realm, nonce] = ['realm', 'nonce'].map((name) => new RegExp(`${name}="(.*?)"`).exec(challenge)[1]);
  const algorithm = /algorithm=([\w-]+)/.exec(challenge)[1];
  const sum = (text) => createHash(algorithm.replace('-', '')).update(text).digest('hex');
  const response = sum(
    `${sum(`${username}:${realm}:${password}`)}:${nonce}:${nc}:${cnonce}:auth:${sum(`${method}:${uri}`)}`,
  );
  return `Digest username="${username}", realm="${realm}", nonce="${nonce}", uri="${uri}", response="${response}", algorithm=${algorithm}, qop=auth, nc=${nc}, cnonce="${cnonce}"`;
}

export class Phone {
  inbox = [];
  sent = 0;
  wantsTrying = false;
  #cseq = 100;
  /** Set for a phone that ignores retransmissions. On the real clock a busy machine causes some. */
  #seen;
  #waiting = [];
  #flushes = new Map();
  #stream = '';

  constructor(user, transport) {
    this.user = user;
    this.transport = transport;
    this.tag = randomUUID().slice(0, 8);
  }

  /** A phone on UDP can be opened before the host, and be given `hostPort` later. */
  static async open(user, { transport = 'udp', hostPort, ca, address = '127.0.0.1', ignoresRepeats } = {}) {
    const phone = Object.assign(new Phone(user, transport), { hostPort, address });
    if (ignoresRepeats) phone.#seen = new Set();
    if (transport === 'udp') {
      const socket = createSocket(address.includes(':') ? 'udp6' : 'udp4').bind(0, address);
      await once(socket, 'listening');
      socket.on('message', (data) => phone.#receive(data.toString('latin1')));
      phone.put = (text) => socket.send(Buffer.from(text, 'latin1'), phone.hostPort, address);
      phone.port = socket.address().port;
      phone.ws = { terminate: () => phone.isClosed || ((phone.isClosed = true), socket.close()) };
    } else if (transport.startsWith('ws')) {
      const ws = (phone.ws = new WebSocket(`${transport}://localhost:${hostPort}`, 'sip', { ca, family: 4 }));
      await once(ws, 'open');
      ws.on('message', (data) => phone.#receive(data.toString('latin1'))).on('close', () => phone.#closed());
      phone.put = (text) => ws.send(Buffer.from(text, 'latin1'));
    } else {
      const place = { host: '127.0.0.1', port: hostPort, servername: 'localhost', ca };
      const socket = transport === 'tls' ? connectSecurely(place) : connect(place);
      await once(socket, transport === 'tls' ? 'secureConnect' : 'connect');
      phone.use(socket);
    }
    onTestFinished(() => void phone.ws.terminate());
    return phone;
  }

  use(socket) {
    this.port = socket.localPort;
    this.put = (text) => socket.write(text, 'latin1');
    this.ws = { terminate: () => socket.destroy() };
    socket
      .setNoDelay()
      .on('error', () => {})
      .on('close', () => this.#closed());
    socket.on('data', (data) => {
      for (this.#stream += data.toString('latin1'); ;) {
        const [head, length] = /^\r\n|^.*?Content-Length: (\d+)\r\n\r\n/s.exec(this.#stream) ?? [];
        const size = head?.length + Number(length ?? 0);
        if (!(size <= this.#stream.length)) return;
        this.#receive(this.#stream.slice(0, size));
        this.#stream = this.#stream.slice(size);
      }
    });
    return this;
  }

  get place() {
    const host = this.address?.includes(':') ? `[${this.address}]` : '127.0.0.1';
    return this.port ? `${host}:${this.port}` : `${this.tag}.invalid`;
  }

  get contact() {
    return `sip:${this.user.split('@')[0]}@${this.place}`;
  }

  via() {
    return `SIP/2.0/${this.transport.toUpperCase()} ${this.place};branch=z9hG4bK${randomUUID()};rport`;
  }

  /** Sends a message, or any text. */
  send(message) {
    this.sent++;
    this.put(typeof message === 'string' ? message : write(message));
    return message;
  }

  build(method, uri, { cseq = ++this.#cseq, ...more } = {}) {
    const From = `<sip:${this.user}>;tag=${this.tag}`;
    const usual = { Via: this.via(), From, To: `<${uri}>`, 'Call-ID': randomUUID(), CSeq: `${cseq} ${method}` };
    return { method, uri, ...usual, Contact: `<${this.contact}>`, ...more };
  }

  start(method, uri, more) {
    return this.send(this.build(method, uri, more));
  }

  /** Sends a request again, as a new transaction. */
  retry(request, more) {
    return this.send({ ...request, Via: this.via(), CSeq: `${++this.#cseq} ${request.method}`, ...more });
  }

  /** A request in the dialogue of a response that it has got, or of a request that it has answered with `tag`. */
  follow(known, method, { tag = this.tag, ...more } = {}) {
    const { From, To, Contact, CSeq, 'Call-ID': callId } = known;
    const ends = known.code ? { From, To } : { From: tagIn(To) ? To : `${To};tag=${tag}`, To: From };
    const number = method === 'ACK' ? { cseq: parseInt(CSeq) } : {};
    return this.start(method, Contact.slice(1, -1), { ...ends, 'Call-ID': callId, ...number, ...more });
  }

  /** The CANCEL for an INVITE, or the ACK for its failure. */
  related({ uri, Via, From, To, CSeq, 'Call-ID': callId }, method, more) {
    return this.start(method, uri, {
      Via,
      From,
      To,
      'Call-ID': callId,
      cseq: parseInt(CSeq),
      Contact: undefined,
      ...more,
    });
  }

  answer({ Via, From, To, CSeq, 'Call-ID': callId }, code, { tag = this.tag, ...more } = {}) {
    const tagged = tagIn(To) || code === 100 ? To : `${To};tag=${tag}`;
    return this.send({ code, Via, From, To: tagged, 'Call-ID': callId, CSeq, Contact: `<${this.contact}>`, ...more });
  }

  /** Returns the final response, having answered a challenge if it has a password. */
  async ask(method, uri, { password = this.password, ...more } = {}) {
    const request = this.start(method, uri, more);
    const response = await this.next({ CSeq: request.CSeq });
    const [challenge] = (response['WWW-Authenticate'] ?? response['Proxy-Authenticate'])?.split('\n') ?? [];
    if (!challenge || !password) return response;
    const Authorization = credentials(challenge, request, this.username ?? this.user.split('@')[0], password);
    return this.next({ CSeq: this.retry(request, { Authorization }).CSeq });
  }

  register(more) {
    return this.ask('REGISTER', `sip:${this.user.split('@')[1]}`, { To: `<sip:${this.user}>`, ...more });
  }

  async next(wanted = {}) {
    let timer;
    const arrival = (resolve) => (this.#waiting.push(resolve), (timer = setTimeout(resolve, PATIENCE_MS)));
    const message = this.inbox.shift() ?? (await new Promise(arrival));
    clearTimeout(timer);
    if (message && matches(message, wanted)) return message;
    const expected = { ...message, ...wanted };
    throw new AssertionError({ message: `${this.user} got ${message?.text ?? 'nothing'}`, actual: message, expected });
  }

  /** Resolves when the host has read all that it has sent, and it all that the host had written by then. */
  flush() {
    if (this.isClosed) return undefined;
    const ping = this.build('OPTIONS', 'sip:localhost', { cseq: 1 });
    this.put(write(ping));
    return new Promise((resolve) => this.#flushes.set(ping['Call-ID'], resolve));
  }

  #closed() {
    this.isClosed = true;
    for (const resolve of this.#flushes.values()) resolve();
  }

  #receive(text) {
    if (this.#seen?.has(text)) return;
    this.#seen?.add(text);
    const message = text.trim() === '' ? { method: 'CRLF', text } : read(text);
    const flushed = this.#flushes.get(message['Call-ID']);
    if (flushed) return flushed();
    if (this.onMessage?.(message)) return;
    if (message.code === 100 && !this.wantsTrying) return;
    (this.#waiting.shift() ?? ((each) => this.inbox.push(each)))(message);
  }
}

/** A host with SIP over UDP and TCP, and `b2bua` for all that names no other SLP. */
export async function startSip({ sip, config, shipped = ['b2bua'], ...contents } = {}) {
  const settings = { defaultSlp: 'b2bua', ...config, sip: { udp: ANY, tcp: ANY, ...sip } };
  const host = await startHost({ shipped, config: settings, ...contents });
  const portOf = (transport) => host.host.sip.local.points.find((point) => point.transport === transport).port;
  const join = (phone) => (host.parties.push(Object.assign(phone, { hostPort: portOf(phone.transport) })), phone);
  const phone = async (user, { transport = 'udp', password, ...options } = {}) =>
    Object.assign(join(await Phone.open(user, { transport, hostPort: portOf(transport), ...options })), { password });
  return {
    host,
    settings,
    portOf,
    join,
    phone,

    async registered(user, options) {
      const made = await phone(user, options);
      expect(await made.register()).toMatchObject({ code: 200 });
      return made;
    },

    /** What a phone or a JSIP party has been sent and has not read, in short, once all has settled. */
    async got(party) {
      await host.settle();
      return party.inbox.splice(0).map(({ code, method, Code, Type }) => code ?? method ?? Code ?? Type);
    },

    /** Up to the ACK. Returns the caller's 200 and the callee's INVITE, by which each can follow. */
    async call(caller, callee, more, answer) {
      caller.start('INVITE', `sip:${callee.user}`, { body: sdp('a'), ...more });
      const b = await callee.next({ method: 'INVITE' });
      callee.answer(b, 200, { body: sdp('b'), ...answer });
      const a = await caller.next({ code: 200 });
      caller.follow(a, 'ACK');
      await callee.next({ method: 'ACK' });
      return { a, b };
    },

    /** Once every timer has run out, nothing is kept. */
    async nothingLeft() {
      await host.advance(100_000);
      for (const name of ['dialogues', 'sessions', 'tasks', 'sip_legs', 'sip_transactions', 'plugin_errors_total'])
        expect(await host.metric(name), name).toBe(0);
      expect(host.host.sip.locations.all.map(({ tenant }) => tenant.quota.sipBytes).filter(Boolean)).toEqual([]);
    },
  };
}
