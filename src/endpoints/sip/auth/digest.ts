/** Digest authentication (RFC 3261 §22, RFC 7616, RFC 8760): the hashes, and our answers to a trunk's challenges. */
import { createHash, hash } from 'node:crypto';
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

/** A challenge that we can answer. */
export interface Challenge {
  digest: Digest;
  algorithm: DigestAlgorithm;
  /** The name of the header for the answer. */
  name: string;
}

const MAX_COUNTED_NONCES = 4096;

/** How many requests we have sent with each of the latest nonces. A carrier may give many calls the same one. */
export class NonceCounts {
  readonly #counts = new Map<string, number>();

  next(login: Login, { realm, nonce }: Digest): number {
    const key = hash('sha1', [login.username, realm, nonce].join('\n'));
    const count = (this.#counts.get(key) ?? 0) + 1;
    this.#counts.delete(key);
    this.#counts.set(key, count);
    if (this.#counts.size > MAX_COUNTED_NONCES) this.#counts.delete(this.#counts.keys().next().value as string);
    return count;
  }
}

/**
 * Adds the first challenge that we support to `known`, and returns whether there was one. A realm that is already known
 * is taken again only if the challenge is stale.
 */
export function takeChallenge({ code, headers }: SipMessage, known: Map<string, Challenge>): boolean {
  const [asking, name] =
    code === 401 ? ['WWW-Authenticate', 'Authorization'] : ['Proxy-Authenticate', 'Proxy-Authorization'];
  for (const digest of headers.all(asking).map(readDigest)) {
    if (!digest) continue;
    const { realm = '', qop, stale } = digest;
    const algorithm = algorithmOf(digest);
    const isPossible = qop === undefined || qop.split(',').some((each) => each.trim() === 'auth');
    if (!algorithm || !isPossible || (known.has(`${code} ${realm}`) && stale?.toLowerCase() !== 'true')) continue;
    known.set(`${code} ${realm}`, { digest, algorithm, name });
    return true;
  }
  return false;
}

/** The header line that answers a challenge. Each use of a nonce has a higher count (RFC 7616 §3.4). */
export function credentialsFor(
  { digest, algorithm, name }: Challenge,
  { method, uri }: OwnRequest,
  login: Login,
  counts: NonceCounts,
): Bytes {
  const { realm = '', nonce = '', opaque, qop } = digest;
  const texts = { username: toBytes(login.username), realm, nonce, uri, opaque, cnonce: qop && newToken() };
  const counted =
    qop === undefined ? {} : { qop: 'auth', nc: counts.next(login, digest).toString(16).padStart(8, '0') };
  const response = proofOf({ ...texts, ...counted }, algorithm, method, login.password.value);
  const fields = [
    ...Object.entries({ ...texts, response }).flatMap(([key, text]) =>
      text === undefined ? [] : `${key}=${quoted(text)}`,
    ),
    ...Object.entries({ algorithm, ...counted }).map(([key, token]) => `${key}=${token}`),
  ];
  return header(name, `Digest ${fields.join(', ')}`);
}
