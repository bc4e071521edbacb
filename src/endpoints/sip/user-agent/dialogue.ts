import { readAddress, readSipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Bytes, SipMessage } from '../syntax/message.ts';
import type { Content, OwnRequest } from '../syntax/write.ts';
import type { Hop } from '../transport/flow.ts';
import type { OfferAnswer } from './offer-answer.ts';

/** The most early dialogues that one INVITE may have. */
export const MAX_FORKS = 32;

/** A dialogue in SIP's sense (RFC 3261 §12). Until its INVITE is answered, a user agent may have several. */
export interface SipDialogue {
  /** The dialogue's number within its user agent, from 1. */
  fork: number;
  localTag: Bytes;
  remoteTag: Bytes;
  /** `From` and `To` of our requests. */
  local: Bytes;
  remote: Bytes;
  target: Bytes;
  routes: readonly Bytes[];
  hop: Hop;
  remoteCseq: number;
  media: OfferAnswer;
}

export function contactOf({ headers }: SipMessage): Bytes | undefined {
  const uri = readAddress(headers.list('Contact')[0] ?? '')?.uri;
  return uri && readSipUri(uri) ? uri.split('?', 1)[0] : undefined;
}

const uriOf = (route: Bytes): Bytes => readAddress(route)?.uri ?? '';

/** The URI of the next hop of the dialogue's requests. */
export const nextUriOf = ({ routes: [route], target }: SipDialogue): Bytes => (route ? uriOf(route) : target);

/** RFC 3261 §12.2.1.1 */
export function requestIn(
  { local, remote, target, routes }: SipDialogue,
  callId: Bytes,
  method: string,
  cseq: number,
  { lines, body }: Content,
): OwnRequest {
  const request = { method, uri: target, routes, from: local, to: remote, callId, cseq, lines, body };
  const [first] = routes;
  const isStrict = first !== undefined && !/;lr[;=>]/i.test(first) && readSipUri(uriOf(first)) !== undefined;
  return isStrict ? { ...request, uri: uriOf(first), routes: [...routes.slice(1), `<${target}>`] } : request;
}
