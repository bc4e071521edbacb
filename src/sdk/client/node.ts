/** `slphost/client` under Node, which has a `WebSocket` of its own only from version 22. */
import { WebSocket } from 'ws';
import { Client, type ClientOptions } from './client.ts';
import type { SocketConstructor } from './link.ts';

export function connect(options: ClientOptions): Promise<Client> {
  return new Client({ WebSocket: WebSocket as unknown as SocketConstructor, ...options }).open();
}
