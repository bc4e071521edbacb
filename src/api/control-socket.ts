/**
 * The socket by which `slphost reload` reaches the host on its own machine. The API would not do: its address and token
 * are in the very file that has just been changed, and may be broken.
 */
import { randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { json } from 'node:stream/consumers';
import type { Holder } from '../base/data-folder.ts';
import type { ReloadReport } from './routes/shapes.ts';

type Address = NonNullable<Holder['control']>;

const MAX_CONNECTIONS = 16;
const SECRET_MS = 2000;

/** A name in Linux's abstract namespace leaves no file behind. Any local user can connect to it, hence the secret. */
const pathOf = ({ name }: Address): string => `\0${name}`;

export class ControlSocket {
  readonly #address = { name: `slphost-${randomBytes(12).toString('hex')}`, secret: randomBytes(24).toString('hex') };
  readonly #server = createServer((socket) => this.#serve(socket));
  readonly #reload: () => Promise<ReloadReport>;

  constructor(reload: () => Promise<ReloadReport>) {
    this.#reload = reload;
    this.#server.maxConnections = MAX_CONNECTIONS;
  }

  /** Resolves to `undefined` on a system that has no such sockets. */
  open(): Promise<Address | undefined> {
    this.#server.on('error', () => undefined).listen(pathOf(this.#address));
    return once(this.#server, 'listening').then(
      () => this.#address,
      () => undefined,
    );
  }

  close(): void {
    this.#server.close();
  }

  #serve(socket: Socket): void {
    const secret = Buffer.from(this.#address.secret);
    socket.on('error', () => undefined).setTimeout(SECRET_MS, () => socket.destroy());
    socket.once('data', (given: Buffer) => {
      if (given.length !== secret.length || !timingSafeEqual(given, secret)) return void socket.destroy();
      socket.setTimeout(0);
      void this.#reload().then((report) => socket.end(JSON.stringify(report), () => socket.destroy()));
    });
  }
}

/** The command's side. Resolves to `undefined` if no host answers there. */
export function askToReload(address: Address): Promise<ReloadReport | undefined> {
  const socket = connect(pathOf(address));
  socket.write(address.secret);
  return (json(socket) as Promise<ReloadReport>).catch(() => undefined);
}
