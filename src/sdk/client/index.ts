/** `slphost/client`: a JSIP client for browsers and Node. */
import { Client, type ClientOptions } from './client.ts';

export type {
  Message,
  Request as JsipRequest,
  Response as JsipResponse,
} from '../../../sandbox/contract/protocol/message.ts';
export type { Call, CallEnd, CallEvents, CallState } from './call.ts';
export type { Client, ClientEvents, ClientOptions, RequestOptions } from './client.ts';
export type { Content, IncomingRequest } from './content.ts';
export type { ConnectionState } from './link.ts';

/** Resolves once connected. It rejects if this first attempt fails; after that, the client reconnects by itself. */
export function connect(options: ClientOptions): Promise<Client> {
  return new Client({ WebSocket, ...options }).open();
}
