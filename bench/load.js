// Callers and callees. They run on the same cores as the server, so they do as little as they can.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';

const TEXT = 'm'.repeat(100);
const SDP = `v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\n${'a=rtpmap:8 PCMA/8000\r\n'.repeat(40)}`;
const WARM_UP_S = 2;

export const median = (values) => percentile(values, 0.5);
export const percentile = (values, share) => Float64Array.from(values).sort()[Math.floor(values.length * share)];

/** `kind` is `message`, `call`, or `hold` for calls that are not hung up. */
export class Load {
  started = 0;
  done = 0;
  refused = 0;
  failed = 0;
  latencies = [];
  kind;
  #slp;
  /** Whether all that a client sends in one go is one write, which is cheaper for it and for the server. */
  #batches;
  #talkMs;
  #callers = [];
  #sockets = [];
  /** Whether one that ends is to be followed by another. */
  #goesOn = () => false;

  static async connect(
    url,
    kind,
    { clients = 50, slp, domain = 'localhost', calleeUrl = url, batches = true, talkMs = 0 } = {},
  ) {
    const load = new Load();
    load.kind = kind;
    load.#batches = batches;
    load.#talkMs = talkMs;
    load.#slp = slp ?? (kind === 'message' ? 'echo' : 'b2bua');
    for (let index = 0; index < clients; index++) {
      const [caller, callee] = ['caller', 'callee'].map((role) => `${role}${index}@${domain}`);
      if (kind !== 'message') await load.#connectCallee(calleeUrl, callee);
      load.#callers.push(await load.#connectCaller(url, caller, callee));
    }
    return load;
  }

  get open() {
    return this.started - this.done - this.refused - this.failed;
  }

  /** Each of the first `clients` keeps `window` under way, until `total` have been started. */
  keepBusy({ window = 4, clients = Infinity, total = Infinity } = {}) {
    this.#goesOn = () => this.started < total;
    for (const begin of this.#callers.slice(0, clients)) for (let count = 0; count < window; count++) begin();
    return this;
  }

  /** Starts so many a second, whatever becomes of them. */
  offer(perSecond) {
    const [since, before] = [performance.now(), this.started];
    this.#goesOn = () => false;
    this.timer = setInterval(() => {
      // In bounded bursts, so that the answers are read too.
      const due = Math.min(before + ((performance.now() - since) * perSecond) / 1000, this.started + 500);
      while (this.started < due) this.#callers[this.started % this.#callers.length]();
    }, 1);
    return this;
  }

  async measure(server, seconds = 4, warmUp = WARM_UP_S) {
    const read = () => ({ ...server.usage(), ms: performance.now(), started: this.started, refused: this.refused });
    await sleep(warmUp * 1000);
    this.latencies = [];
    const before = read();
    await sleep(seconds * 1000);
    const [after, { latencies }] = [read(), this];
    const rate = (count) => (count * 1000) / (after.ms - before.ms);
    return {
      rate: rate(latencies.length),
      offered: rate(after.started - before.started),
      refused: rate(after.refused - before.refused),
      cpuUs: (after.cpuUs - before.cpuUs) / latencies.length,
      p50: median(latencies),
      p99: percentile(latencies, 0.99),
    };
  }

  /** Waits for all that is under way, and throws if any of it has gone wrong. */
  async finish() {
    for (let open = -1, idle = 0; this.open > 0; await sleep(50)) {
      idle = this.open === open && !this.#goesOn() ? idle + 1 : 0;
      open = this.open;
      if (idle > 200) throw new Error(`${open} requests have had no answer`);
    }
    if (this.failed > 0) throw new Error(`${this.failed} requests have failed`);
  }

  stop() {
    clearInterval(this.timer);
    this.#goesOn = () => false;
    return this.finish();
  }

  close() {
    clearInterval(this.timer);
    for (const ws of this.#sockets) ws.terminate();
  }

  async #open(url, userid, receive) {
    // ws skips the masking when the mask is 0.
    const ws = new WebSocket(`${url}?userid=${userid}`, {
      generateMask: (mask) => mask.fill(0),
      skipUTF8Validation: true,
    });
    const [[{ socket }]] = await Promise.all([once(ws, 'upgrade'), once(ws, 'open')]);
    this.#sockets.push(ws.on('error', () => {}).on('message', (data) => receive(JSON.parse(data))));
    return (message) => {
      if (this.#batches && socket.writableCorked === 0) {
        socket.cork();
        process.nextTick(() => socket.uncork());
      }
      ws.send(JSON.stringify(message));
    };
  }

  async #connectCallee(url, userid) {
    const send = await this.#open(url, userid, ({ Type, From, To, DialogueID, CSeq }) => {
      const answer = (Code, Body) => send({ Type: 'RESPONSE', Code, From, To, DialogueID, CSeq, Body });
      if (Type === 'INVITE') answer(180);
      if (Type !== 'ACK') answer(200, Type === 'INVITE' ? SDP : undefined);
    });
  }

  /** Resolves to the function that starts one message or call. */
  async #connectCaller(url, From, To) {
    const since = new Map();
    const Router = `bench.test;type=${this.#slp}`;
    const request = (Type, DialogueID, CSeq, more) =>
      send({ Type, 'Request-URI': To, From, To, DialogueID, CSeq, ...more });
    const begin = () => {
      const id = `bench-dialogue-${++this.started}`;
      since.set(id, performance.now());
      if (this.kind === 'message') request('MESSAGE', id, 1, { Router, Body: TEXT });
      else request('INVITE', id, 1, { Router, 'Content-Type': 'sdp', Body: SDP });
    };
    const send = await this.#open(url, From, ({ Code, CSeq, DialogueID: id, Body }) => {
      if (!(Code >= 200)) return;
      const isRight = Code === 200 && (CSeq === 3 || Body === (this.kind === 'message' ? TEXT : SDP));
      if (isRight && CSeq === 1 && this.kind !== 'message') request('ACK', id, 2, { RelatedID: 1 });
      if (isRight && CSeq === 1 && this.kind === 'call')
        return this.#talkMs ? setTimeout(request, this.#talkMs, 'BYE', id, 3) : request('BYE', id, 3);
      if (isRight) this.latencies.push(performance.now() - since.get(id));
      this[isRight ? 'done' : Code === 503 && CSeq === 1 ? 'refused' : 'failed']++;
      since.delete(id);
      if (this.#goesOn()) begin();
    });
    return begin;
  }
}
