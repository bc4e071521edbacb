import { isSdp } from '../../../sandbox/contract/protocol/sdp.ts';
import type { Content } from './content.ts';

const DIRECTION = /^a=(?:sendrecv|sendonly|recvonly|inactive)\r?\n?/gm;

/** The next version of a session description, with every stream in one direction (RFC 3264 §8.4). */
export function withDirection(content: Content, direction: 'sendonly' | 'sendrecv'): Content {
  if (!isSdp(content.body)) return content;
  const [head = '', ...streams] = `${content.body.trimEnd()}\r\n`.replace(DIRECTION, '').split(/^(?=m=)/m);
  const next = head.replace(
    /^(o=\S+ \S+ )(\d+)/m,
    (_, start: string, version: string) => `${start}${BigInt(version) + 1n}`,
  );
  return { ...content, body: next + streams.map((stream) => `${stream}a=${direction}\r\n`).join('') };
}
