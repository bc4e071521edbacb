import { once } from 'node:events';
import { createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { encode, Flag, MessageReader } from '../../src/charging/diameter/codec.ts';
import { CommandCode } from '../../src/charging/diameter/dictionary.ts';

const ORIGIN = { 'Origin-Host': 'ocs.test', 'Origin-Realm': 'test' };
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
      for (const message of reader.read(chunk)) if (!this.isDeaf) this.#receive(message);
    });
  }

  answer(request, avps) {
    const flags = request.flags & Flag.proxiable;
    this.socket.write(
      encode({ ...request, flags, avps: { 'Session-Id': request.avps['Session-Id'], ...ORIGIN, ...avps } }),
    );
  }

  /** Resolves to the Result-Code, or to nothing if the connection ends. */
  async ask(command, sessionId) {
    const { socket } = this;
    const id = ++this.#lastId;
    if (!socket?.writable || this.isDeaf) return undefined;
    const avps = { 'Session-Id': sessionId, ...ORIGIN };
    socket.write(encode({ flags: Flag.request, command, application: 4, hopByHop: id, endToEnd: id, avps }));
    const { promise, resolve } = Promise.withResolvers();
    this.#waiting.set(id, resolve);
    socket.once('close', resolve);
    const answer = await promise;
    socket.off('close', resolve);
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
      return this.answer(message, result(this.capabilities));
    }
    this.requests.push(message);
    const [answer = grant(30)] = message.avps['CC-Request-Type'] === 3 ? [result(2001)] : this.answers.splice(0, 1);
    if (answer) this.answer(message, answer);
  }
}

export async function startOcs() {
  const ocs = new Ocs();
  const server = createServer({ noDelay: true }, (socket) => ocs.accept(socket)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  ocs.address = `127.0.0.1:${server.address().port}`;
  onTestFinished(() => {
    server.close();
    ocs.socket?.destroy();
  });
  return ocs;
}
