/** Opens NATS connections and buckets. The main thread, the store's thread and the CLI each have a connection. */
import { setTimeout as sleep } from 'node:timers/promises';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import { JetStreamApiCodes, JetStreamApiError } from '@nats-io/jetstream';
import { Kvm, type KV } from '@nats-io/kv';
import { AuthorizationError, connect, credsAuthenticator, type NatsConnection } from '@nats-io/transport-node';
import { showAddress } from '../config/units.ts';
import type { NatsSettings } from './settings.ts';

const CONNECT_MS = 2000;
/** The ping interval. The connection is closed after three unanswered pings. */
const PING_MS = 1000;
/** How long JetStream may take to answer. */
export const REQUEST_MS = 3000;
const ELECTION_MS = 250;
const ELECTION_TRIES = 8;

const isUnanswered = (error: unknown): boolean => (error as Error).name === 'JetStreamNotEnabled';

/** Normalises a credentials file: the library reads only lines that end with LF and have no stray spaces. */
const tidied = (text: string): Buffer => Buffer.from(`${text}\n`.replace(/[ \t]*(\r\n?|\n)[ \t]*/g, '\n'));

/** The connection does not reconnect by itself. Its user dials again, and rebuilds its subscriptions and caches. */
export function dial(settings: NatsSettings, purpose: string): Promise<NatsConnection> {
  const { servers, user, password, token, credentials, tls } = settings;
  // For a server listed by IP address, the library would check the certificate against `localhost`.
  const isListed = (_name: string, certificate: PeerCertificate): Error | undefined => {
    const objections = servers.map(({ host }) => checkServerIdentity(host, certificate));
    return objections.includes(undefined) ? undefined : objections[0];
  };
  return connect({
    servers: servers.map(showAddress),
    name: `${settings.name} ${purpose}`,
    ...(user !== undefined && { user, pass: password }),
    ...(token !== undefined && { token }),
    ...(credentials !== undefined && { authenticator: credsAuthenticator(tidied(credentials)) }),
    ...(tls && { tls: Object.assign({ checkServerIdentity: isListed }, tls) }),
    timeout: CONNECT_MS,
    pingInterval: PING_MS,
    maxPingOut: 3,
    reconnect: false,
    ignoreClusterUpdates: true,
    noEcho: true,
    noAsyncTraces: true,
  });
}

/** What has gone wrong, with the remedy if the library's words hide it. */
export function causeOf(error: unknown): string {
  const { message } = error as Error;
  if (error instanceof AuthorizationError) return 'NATS refuses the login; see cluster.user, token or credentials';
  return isUnanswered(error)
    ? 'it does not answer: was NATS started with -js, and are most of its servers up?'
    : message;
}

/** Opens a bucket, creating it if needed. Its key `format` has its format; a newer format is an error. */
export async function openBucket(nats: NatsConnection, name: string, replicas: number, format: number): Promise<KV> {
  // A direct read may be answered by a replica that is behind.
  const bucket = await new Kvm(nats).create(name, { history: 1, replicas, allow_direct: false, timeout: REQUEST_MS });
  // A bucket that another node has just made has no leader for a moment.
  for (let left = ELECTION_TRIES; ; await sleep(ELECTION_MS)) {
    try {
      await unlessOvertaken(bucket.put('format', String(format), { previousSeq: 0 }));
      break;
    } catch (error) {
      if (--left === 0 || !isUnanswered(error)) throw error;
    }
  }
  const found = Number((await bucket.get('format'))?.string());
  if (found > format)
    throw new Error(`the bucket ${name} has format ${found}, from a newer slphost; this one knows ${format}`);
  return bucket;
}

/** Awaits a conditional write. Resolves to `undefined` if another write has changed the revision first. */
export async function unlessOvertaken<Result>(write: Promise<Result>): Promise<Result | undefined> {
  const overtaken: number[] = [
    JetStreamApiCodes.StreamWrongLastSequence,
    JetStreamApiCodes.StreamWrongLastSequenceUnknown,
  ];
  try {
    return await write;
  } catch (error) {
    if (error instanceof JetStreamApiError && overtaken.includes(error.code)) return undefined;
    throw error;
  }
}
