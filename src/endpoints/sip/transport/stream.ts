import { connect as connectPlainly, type Socket } from 'node:net';
import { connect as connectSecurely } from 'node:tls';
import type { ListeningPoint } from '../../../../sandbox/contract/protocol/sip-local.ts';
import { Framer } from '../syntax/framer.ts';
import type { Bytes } from '../syntax/message.ts';
import { Connection, type ConnectionContext } from './connection.ts';
import type { TransportAddress } from './flow.ts';

const CONNECT_MS = 10_000;

/** SIP over TCP or TLS. */
export class StreamFlow extends Connection {
  /** While connecting: the callbacks of the queued messages, which are called if the connection fails. */
  #unsent: (() => void)[] | undefined;

  /** `ca` replaces the system's certificate authorities. `failed` gets the error if the connection cannot be made. */
  static dial(
    context: ConnectionContext,
    local: ListeningPoint,
    { transport, host, port, name }: TransportAddress,
    ca: string | undefined,
    failed: (error: Error) => void,
  ): StreamFlow {
    const socket =
      transport === 'tls' ? connectSecurely({ host, port, ca, servername: name }) : connectPlainly({ host, port });
    const flow = new StreamFlow(context, local, socket, host, port);
    const timer = context.clock.after(CONNECT_MS, () => socket.destroy(new Error('it does not answer')));
    flow.#unsent = [];
    socket.on('error', failed).once(transport === 'tls' ? 'secureConnect' : 'connect', () => {
      timer.cancel();
      socket.off('error', failed);
      flow.#unsent = undefined;
    });
    socket.once('close', () => {
      timer.cancel();
      for (const tell of flow.#unsent ?? []) tell();
    });
    return flow;
  }

  constructor(context: ConnectionContext, local: ListeningPoint, socket: Socket, address: string, port: number) {
    super(context, local, socket, address, port);
    const framer = new Framer({
      message: (bytes) => this.take(bytes),
      ping: () => this.take(undefined),
      lost: (why, head) => {
        if (why === 'oversized') context.receiver.oversized(head, this);
        else context.receiver.message(head, this);
        socket.destroySoon();
      },
    });
    socket.on('data', (chunk: Buffer) => {
      framer.push(chunk.toString('latin1'));
      // The scheduler also counts the read itself, even if it completed no message.
      this.take('');
    });
  }

  protected put(bytes: Bytes, failed?: () => void): void {
    const { socket } = this;
    if (failed) this.#unsent?.push(failed);
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    socket.write(bytes, 'latin1');
  }
}
