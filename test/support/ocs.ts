import { once } from 'node:events';
import { createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { encode, Flag, MessageReader } from '../../src/charging/diameter/codec.ts';
import { CommandCode } from '../../src/charging/diameter/dictionary.ts';

export const MSCC = 'Multiple-Services-Credit-Control';

export const grant = (seconds, more) => ({
  'Result-Code': 2001,
  [MSCC]: { 'Granted-Service-Unit': { 'CC-Time': seconds }, ...more },
});
export const finalGrant = (seconds) => grant(seconds, { 'Final-Unit-Indication': { 'Final-Unit-Action': 0 } });
export const result = (code) => ({ 'Result-Code': code });

export const usedIn = ({ avps }) => avps[MSCC]['Used-Service-Unit']?.['CC-Time'];

/** A request in short: its type's first letter, its number, and the seconds that it reports. */
export const brief = (request) =>
  `${' IUT'[request.avps['CC-Request-Type']]}${request.avps['CC-Request-Number']} ${usedIn(request) ?? ''}`.trim();

export const diameterConfig = (servers, more) => ({
  originHost: 'slphost.test',
  originRealm: 'test',
  destinationRealm: 'test',
  peers: servers.map(({ address }) => address),
  ...more,
});

/** A charging server that does as it is told. */
class Ocs {
  /** Credit-control requests. */
  requests = [];
  /** The commands of all other requests. */
  heard = [];
  /** The next answers to initial and update requests. `null` is silence, and then it grants 30 s. */
  answers = [];
  /** The same for termination requests, which by default get 2001. */
  lastAnswers = [];
  origin = { 'Origin-Host': 'ocs.test', 'Origin-Realm': 'test' };
  capabilities = 2001;
  isDeaf = false;
  #waiting = new Map();
  #lastId = 0;

  get briefs() {
    return this.requests.map(brief);
  }

  accept(socket) {
    const reader = new MessageReader();
    this.socket = socket.on('error', () => {});
    socket.on('data', (chunk) => {
      for (const message of reader.read(chunk))
        if (!this.isDeaf) this.#receive(Object.defineProperty(message, 'socket', { value: socket }));
    });
  }

  answer(request, avps) {
    const flags = request.flags & Flag.proxiable;
    (request.socket ?? this.socket).write(
      encode({ ...request, flags, avps: { 'Session-Id': request.avps['Session-Id'], ...this.origin, ...avps } }),
    );
  }

  /** Resolves to the Result-Code, or to nothing if the connection ends. */
  async ask(command, sessionId, more) {
    const { socket } = this;
    const id = ++this.#lastId;
    if (!socket?.writable || this.isDeaf) return undefined;
    const avps = { 'Session-Id': sessionId, ...this.origin, ...more };
    const flags = Flag.request | (more ? Flag.proxiable : 0);
    socket.write(encode({ flags, command, application: 4, hopByHop: id, endToEnd: id, avps }));
    const { promise, resolve } = Promise.withResolvers();
    this.#waiting.set(id, resolve);
    socket.once('close', resolve);
    const answer = await promise;
    socket.off('close', resolve);
    this.lastReply = answer;
    return answer.avps?.['Result-Code'];
  }

  /** Resolves when it has read all that the host had sent, and the host its answers to that. */
  async sync() {
    await this.ask(CommandCode.deviceWatchdog);
    await this.ask(CommandCode.deviceWatchdog);
  }

  #receive(message) {
    if (!(message.flags & Flag.request)) return this.#waiting.get(message.hopByHop)(message);
    if (message.command !== CommandCode.creditControl) {
      this.heard.push(message.command);
      const own = { 'Host-IP-Address': '127.0.0.1', 'Vendor-Id': 0, 'Product-Name': 'test', 'Auth-Application-Id': 4 };
      const isExchange = message.command === CommandCode.capabilitiesExchange;
      return this.answer(message, { ...result(this.capabilities), ...(isExchange && own) });
    }
    this.requests.push(message);
    const [answer = grant(30)] =
      message.avps['CC-Request-Type'] === 3
        ? [...this.lastAnswers.splice(0, 1), result(2001)]
        : this.answers.splice(0, 1);
    const { 'CC-Request-Type': type, 'CC-Request-Number': number } = message.avps;
    if (answer)
      this.answer(message, {
        'Auth-Application-Id': 4,
        'CC-Request-Type': type,
        'CC-Request-Number': number,
        ...answer,
      });
  }
}

export const imsOf = ({ avps }) => avps['Service-Information']['IMS-Information'];

export async function startOcs(_, index = 0) {
  const ocs = new Ocs();
  if (index > 0) ocs.origin['Origin-Host'] = `ocs${index + 1}.test`;
  const server = createServer({ noDelay: true }, (socket) => ocs.accept(socket)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  ocs.address = `127.0.0.1:${server.address().port}`;
  onTestFinished(() => {
    server.close();
    ocs.socket?.destroy();
  });
  return ocs;
}
