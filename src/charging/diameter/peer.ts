import { randomInt } from 'node:crypto';
import { connect, type Socket } from 'node:net';
import type { Clock, Timer } from '../../base/clock.ts';
import type { DiameterConfig } from '../../config/schema.ts';
import { showAddress, type Address } from '../../config/units.ts';
import { DiameterError, encode, Flag, MessageReader, type DiameterMessage } from './codec.ts';
import {
  all,
  CommandCode,
  CREDIT_CONTROL_APPLICATION,
  first,
  isProtocolError,
  RELAY_APPLICATION,
  ResultCode,
  VENDOR_3GPP,
  type Avps,
} from './dictionary.ts';

interface PeerEvents {
  opened(peer: Peer): void;
  lost(peer: Peer, why: string): void;
  /** An application's answer. */
  answered(answer: DiameterMessage, peer: Peer): void;
  /** An application's request. Returns its Result-Code, and what is to be done once that has been sent. */
  asked(request: DiameterMessage, peer: Peer): [code: number, then?: () => void];
}

const MAX_UNSENT_BYTES = 16 * 2 ** 20;
const REBOOTING = 0;

/** RFC 6733 §3: the low 12 bits of the time, then a counter. One value serves as both Hop-by-Hop and End-to-End. */
let lastId = ((Math.floor(Date.now() / 1000) % 2 ** 12) * 2 ** 20 + randomInt(2 ** 20)) >>> 0;
export const newIdentifier = (): number => (lastId = (lastId + 1) >>> 0);

const originOf = (avps: Avps): string | undefined => first(avps, 'Origin-Host')?.toLowerCase();

/** The connection to one Diameter peer. We open it, run its watchdog (RFC 3539), and reconnect (RFC 6733 §5). */
export class Peer {
  readonly name: string;
  state: 'connecting' | 'open' | 'down' | 'closed' = 'down';
  /** Its Origin-Host, in lower case. */
  identity: string | undefined;
  /** Whether it is a relay or a proxy: it has said so, or has passed on another host's answer. */
  isAgent = false;
  readonly #address: Address;
  readonly #config: DiameterConfig;
  readonly #clock: Clock;
  readonly #events: PeerEvents;
  #socket: Socket | undefined;
  #timer: Timer | undefined;
  #wasHeard = false;
  #isProbing = false;

  constructor(address: Address, config: DiameterConfig, clock: Clock, events: PeerEvents) {
    this.name = showAddress(address);
    this.#address = address;
    this.#config = config;
    this.#clock = clock;
    this.#events = events;
  }

  open(): void {
    const socket = (this.#socket = connect({ ...this.#address, noDelay: true }));
    const reader = new MessageReader();
    const lose = (why: string): unknown => this.#socket === socket && this.#lose(why);
    this.state = 'connecting';
    this.#wait(this.#config.timeout, () => lose('it has not answered in time'));
    socket.on('error', (error) => lose(error.message)).on('close', () => lose('it has closed the connection'));
    socket.on('connect', () =>
      this.#ask(CommandCode.capabilitiesExchange, {
        'Host-IP-Address': socket.localAddress?.split('%', 1).join(),
        'Vendor-Id': 0,
        'Product-Name': 'slphost',
        'Supported-Vendor-Id': VENDOR_3GPP,
        'Auth-Application-Id': CREDIT_CONTROL_APPLICATION,
        'Vendor-Specific-Application-Id': {
          'Vendor-Id': VENDOR_3GPP,
          'Auth-Application-Id': CREDIT_CONTROL_APPLICATION,
        },
      }),
    );
    socket.on('data', (chunk) => {
      try {
        for (const message of reader.read(chunk)) if (this.#socket === socket) this.#receive(message);
      } catch (error) {
        if (!(error instanceof DiameterError)) throw error;
        lose(`it has sent nonsense: ${error.message}`);
      }
    });
  }

  send(message: DiameterMessage): void {
    const socket = this.#socket;
    socket?.write(encode(message));
    if (socket && socket.writableLength > MAX_UNSENT_BYTES) socket.destroy(new Error('it does not read'));
  }

  /** Sends a DPR, and resolves when the connection has closed, or after `waitMs` of real time. */
  async close(waitMs: number): Promise<void> {
    const socket = this.#socket;
    const wasOpen = this.state === 'open';
    this.state = 'closed';
    this.#timer?.cancel();
    if (!socket || socket.closed) return;
    if (wasOpen) this.#ask(CommandCode.disconnectPeer, { 'Disconnect-Cause': REBOOTING });
    const timer = setTimeout(() => socket.destroy(), wasOpen ? waitMs : 0);
    await new Promise((resolve) => socket.once('close', resolve));
    clearTimeout(timer);
  }

  get #origin(): Avps {
    return { 'Origin-Host': this.#config.originHost, 'Origin-Realm': this.#config.originRealm };
  }

  #ask(command: number, avps: Avps = {}): void {
    const id = newIdentifier();
    this.send({
      flags: Flag.request,
      command,
      application: 0,
      hopByHop: id,
      endToEnd: id,
      avps: { ...this.#origin, ...avps },
    });
  }

  #receive(message: DiameterMessage): void {
    const { flags, command, avps } = message;
    this.#wasHeard = true;
    if (flags & Flag.request) return this.#serve(message);
    if (command === CommandCode.disconnectPeer) return void this.#socket?.destroy();
    if (command === CommandCode.creditControl) {
      this.isAgent ||= (originOf(avps) ?? this.identity) !== this.identity;
      return this.#events.answered(message, this);
    }
    if (command !== CommandCode.capabilitiesExchange || this.state !== 'connecting') return;
    const code = first(avps, 'Result-Code');
    if (code !== ResultCode.success) return this.#lose(`it has refused our capabilities with ${code}`);
    this.identity = originOf(avps);
    this.isAgent = all(avps, 'Auth-Application-Id').includes(RELAY_APPLICATION);
    this.state = 'open';
    this.#watch();
    this.#events.opened(this);
  }

  #serve(request: DiameterMessage): void {
    const isBase = request.command === CommandCode.deviceWatchdog || request.command === CommandCode.disconnectPeer;
    const [code, then] = isBase ? [ResultCode.success] : this.#events.asked(request, this);
    const flags = (request.flags & Flag.proxiable) | (isProtocolError(code) ? Flag.error : 0);
    this.send({
      ...request,
      flags,
      avps: {
        'Session-Id': first(request.avps, 'Session-Id'),
        'Result-Code': code,
        ...this.#origin,
        // RFC 6733 §6.2
        'Proxy-Info': request.avps['Proxy-Info'],
      },
    });
    if (request.command === CommandCode.disconnectPeer) this.#lose('it has asked to disconnect');
    then?.();
  }

  /** After one silent interval the peer is sent a DWR. After a second one the connection is closed. */
  #watch(): void {
    this.#isProbing = !this.#wasHeard;
    this.#wasHeard = false;
    if (this.#isProbing) this.#ask(CommandCode.deviceWatchdog);
    this.#wait(this.#config.watchdog, () =>
      this.#isProbing && !this.#wasHeard ? this.#lose('it has not answered the watchdog') : this.#watch(),
    );
  }

  #lose(why: string): void {
    const socket = this.#socket;
    this.#socket = undefined;
    // Destroying the socket loses nothing: what we have written, such as a DPA, is already with the kernel.
    socket?.destroy();
    if (this.state === 'closed') return;
    this.state = 'down';
    this.#wait(this.#config.reconnect, () => this.open());
    this.#events.lost(this, why);
  }

  #wait(ms: number, action: () => unknown): void {
    this.#timer?.cancel();
    this.#timer = this.#clock.after(ms, action);
  }
}
