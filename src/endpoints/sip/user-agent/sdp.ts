/** The little that the stack needs to know of SDP (RFC 8866). */
import type { Bytes } from '../syntax/message.ts';
import { header, NO_CONTENT, type Content } from '../syntax/write.ts';

/** Identifies the author of a session description: the `o=` line without its version. */
export function originOf(body: Bytes): string | undefined {
  const at = body.indexOf('\no=');
  if (at < 0) return undefined;
  const [user, session, , ...address] = body.slice(at + 3, body.indexOf('\n', at + 1)).split(' ', 6);
  return [user, session, ...address].join(' ');
}

/** An answer that rejects every stream. An offer in a 2xx must be answered even before a BYE (RFC 3261 §13.2.2.4). */
export function rejectionOf(offer: Bytes): Content {
  const streams = offer.split(/\r?\n/).filter((line) => line.startsWith('m='));
  if (streams.length === 0) return NO_CONTENT;
  const lines = ['v=0', 'o=- 0 0 IN IP4 0.0.0.0', 's=-', 'c=IN IP4 0.0.0.0', 't=0 0'];
  const body = [...lines, ...streams.map((line) => line.replace(/ [\d/]+/, ' 0')), ''].join('\r\n');
  return { lines: header('Content-Type', 'application/sdp'), body };
}

/** Whether one description could be the answer to the other: they list the same kinds of stream (RFC 3264 §6). */
export function haveSameStreams(a: Bytes, b: Bytes): boolean {
  const streamsOf = (body: Bytes): string | undefined => body.match(/^m=\w+/gm)?.join();
  return streamsOf(a) === streamsOf(b);
}
