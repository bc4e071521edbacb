import type { Request } from '../../../sandbox/contract/protocol/message.ts';
import { responseTo } from '../../../sandbox/contract/protocol/status.ts';
import type { Link } from './link.ts';

/** What a message carries beyond the headers that the client fills in. */
export interface Content {
  body?: unknown;
  headers?: Record<string, unknown>;
}

export const headersOf = ({ body, headers }: Content = {}): Record<string, unknown> => ({ Body: body, ...headers });

/** A request from the host, which waits for {@link IncomingRequest.respond}. */
export interface IncomingRequest {
  readonly message: Request;
  /** After a final response, further responses are ignored. */
  respond(code: number, content?: Content): void;
}

/** `concluded` is called with the final response. */
export function incoming(
  link: Link,
  message: Request,
  concluded?: (code: number, content?: Content) => void,
): IncomingRequest {
  let isOpen = true;
  return {
    message,
    respond(code, content) {
      if (!isOpen) return;
      link.send({ ...headersOf(content), ...responseTo(message, code) });
      isOpen = code < 200;
      if (!isOpen) concluded?.(code, content);
    },
  };
}
