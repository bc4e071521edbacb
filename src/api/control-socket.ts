/**
 * The socket by which `slphost reload` and `slphost stop` reach the host on its own machine. The API would not do: its address and token
 * are in the very file that has just been changed, and may be broken.
 */
import { randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { json } from 'node:stream/consumers';
import type { Holder } from '../base/data-folder.ts';
import type { ReloadReport } from './routes/shapes.ts';

type Address = NonNullable<Holder['control']>;

/** What a command sends after the secret. */
const ORDERS = { reload: '', stop: ' stop', stopKeepingCalls: ' stop keep-calls' };

export interface ControlActions {
  reload(): Promise<ReloadReport>;
  /** Resolves to what has gone wrong, if anything has. */
  stop(keepCalls: boolean): Promise<string | undefined>;
}

export interface StopReport {
  error?: string | undefined;
}

const MAX_CONNECTIONS = 16;
const SECRET_MS = 2000;

/** A name in Linux's abstract namespace leaves no file behind. Any local user can connect to it, hence the secret. */
const pathOf = ({ name }: Address): string => `\0${name}`;

export class ControlSocket {
  readonly #address = { name: `slphost-${randomBytes(12).toString('hex')}`, secret: randomBytes(24).toString('hex') };
  readonly #server = createServer((socket) => this.#serve(socket));
  readonly #actions: ControlActions;

  constructor(actions: ControlActions) {
    this.#actions = actions;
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
      const isSecret = given.length >= secret.length && timingSafeEqual(given.subarray(0, secret.length), secret);
      const report = isSecret ? this.#obey(given.subarray(secret.length).toString()) : undefined;
      if (!report) return void socket.destroy();
      socket.setTimeout(0);
      void report.then((done) => socket.end(JSON.stringify(done), () => socket.destroy()));
    });
  }

  #obey(order: string): Promise<ReloadReport | StopReport> | undefined {
    if (order === ORDERS.reload) return this.#actions.reload();
    if (order !== ORDERS.stop && order !== ORDERS.stopKeepingCalls) return undefined;
    return this.#actions.stop(order === ORDERS.stopKeepingCalls).then((error) => ({ error }));
  }
}

// The commands' side. Each resolves to `undefined` if no host answers there.

export const askToReload = (address: Address): Promise<ReloadReport | undefined> => ask(address, ORDERS.reload);

export const askToStop = (address: Address, keepCalls: boolean): Promise<StopReport | undefined> =>
  ask(address, keepCalls ? ORDERS.stopKeepingCalls : ORDERS.stop);

function ask<Report>(address: Address, order: string): Promise<Report | undefined> {
  const socket = connect(pathOf(address));
  socket.write(address.secret + order);
  return (json(socket) as Promise<Report>).catch(() => undefined);
}
