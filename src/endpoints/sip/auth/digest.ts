/** Digest authentication (RFC 3261 §22, RFC 7616, RFC 8760): the hashes, and our answers to a trunk's challenges. */
import { createHash } from 'node:crypto';
import { quoted, readParams, splitAt } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { DigestAlgorithm, Login } from '../../../config/sip.ts';
import { toBytes, type Bytes, type SipMessage } from '../syntax/message.ts';
import { header, type OwnRequest } from '../syntax/write.ts';
import { newToken } from '../transaction/layer.ts';

/** The fields of a challenge, or of credentials. */
export type Digest = Partial<Record<string, Bytes>>;

const HASHES: Record<DigestAlgorithm, string> = { MD5: 'md5', 'SHA-256': 'sha256' };

export function readDigest(value: Bytes): Digest | undefined {
  if (!/^Digest\s/i.test(value)) return undefined;
  const fields = Object.entries(readParams(splitAt(value.slice(7), ',')));
  return Object.fromEntries(fields.filter((field): field is [string, string] => field[1] !== true));
}

export function algorithmOf({ algorithm = 'MD5' }: Digest): DigestAlgorithm | undefined {
  const name = algorithm.toUpperCase();
  return name === 'MD5' || name === 'SHA-256' ? name : undefined;
}

/** The correct value of the `response` field. */
export function proofOf(digest: Digest, algorithm: DigestAlgorithm, method: string, password: string): string {
  const { username, realm, nonce, uri, qop, nc, cnonce } = digest;
  const sum = (...parts: (Bytes | undefined)[]): string =>
    createHash(HASHES[algorithm]).update(parts.join(':'), 'latin1').digest('hex');
  const [secret, request] = [sum(username, realm, toBytes(password)), sum(method, uri)];
  return qop === undefined ? sum(secret, nonce, request) : sum(secret, nonce, nc, cnonce, qop, request);
}

/**
 * Answers the first challenge that we support, by adding a header line to `given`. Returns whether it did. A realm that
 * is already in `given` is answered again only if the challenge is stale.
 */
export function answerChallenge(
  { code, headers }: SipMessage,
  { method, uri }: OwnRequest,
  login: Login,
  given: Map<string, Bytes>,
): boolean {
  const [challengeHeader, credentialsHeader] =
    code === 401 ? ['WWW-Authenticate', 'Authorization'] : ['Proxy-Authenticate', 'Proxy-Authorization'];
  for (const challenge of headers
    .all(challengeHeader)
    .map(readDigest)
    .filter((each) => each !== undefined)) {
    const { realm = '', nonce = '', opaque, qop, stale } = challenge;
    const algorithm = algorithmOf(challenge);
    const isPossible = qop === undefined || qop.split(',').some((each) => each.trim() === 'auth');
    if (!algorithm || !isPossible || (given.has(`${code} ${realm}`) && stale?.toLowerCase() !== 'true')) continue;
    const texts = { username: toBytes(login.username), realm, nonce, uri, opaque, cnonce: qop && newToken() };
    const counted = qop === undefined ? {} : { qop: 'auth', nc: '00000001' };
    const response = proofOf({ ...texts, ...counted }, algorithm, method, login.password.value);
    const fields = [
      ...Object.entries({ ...texts, response }).flatMap(([name, text]) =>
        text === undefined ? [] : `${name}=${quoted(text)}`,
      ),
      ...Object.entries({ algorithm, ...counted }).map(([name, token]) => `${name}=${token}`),
    ];
    given.set(`${code} ${realm}`, header(credentialsHeader, `Digest ${fields.join(', ')}`));
    return true;
  }
  return false;
}
