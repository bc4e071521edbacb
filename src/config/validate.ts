/** The rules that span several keys. */
import { createSecureContext } from 'node:tls';
import { isLoopback } from '../base/addresses.ts';
import { clusterExposureMistakes } from './cluster.ts';
import { DEFAULT_TENANT, type Config } from './schema.ts';
import { secretsIn } from './secret.ts';
import { showAddress } from './units.ts';
import { sipExposureMistakes } from './validate-sip.ts';

export interface ConfigIssue {
  keys: PropertyKey[];
  /** Follows the key's name in the message. */
  problem: string;
}

const LEAST_TOKEN_LENGTH = 16;
/** RFC 7518 §3.2 */
const LEAST_JWT_SECRET_LENGTH = 32;

export function* tenantIssues({ realm, tenants }: Config): Generator<ConfigIssue> {
  const owners = new Map([[realm.toLowerCase(), DEFAULT_TENANT]]);
  const exists = (name: string): boolean => name === DEFAULT_TENANT || Object.hasOwn(tenants, name);
  for (const [name, { domains, grants }] of Object.entries(tenants)) {
    for (const domain of domains) {
      const owner = owners.get(domain.toLowerCase()) ?? name;
      if (owner !== name)
        yield { keys: ['tenants', name, 'domains'], problem: `has ${domain}, which belongs to the tenant ${owner}` };
      owners.set(domain.toLowerCase(), name);
    }
    for (const [kind, granted] of Object.entries({ slps: grants.slps, users: grants.users })) {
      const missing = granted.map((grant) => grant.split('/', 1).join()).find((other) => !exists(other));
      if (missing) yield { keys: ['tenants', name, 'grants', kind], problem: `names ${missing}, which is no tenant` };
    }
  }
}

export function hasApiTokens({ auth, tenants }: Config): boolean {
  return Boolean(auth.operatorToken ?? auth.scrapeToken) || Object.values(tenants).some(({ token }) => token);
}

/** A port that others can reach needs authentication, unless the operator has written `auth: none`. */
export function* exposureIssues(config: Config): Generator<ConfigIssue> {
  const { auth, rtc, api } = config;
  const remedies = {
    rtc: auth.jwt || auth.authUrl ? undefined : 'auth.jwt or auth.authUrl',
    api: hasApiTokens(config) ? undefined : 'auth.operatorToken',
  };
  for (const [port, { listen }] of [['rtc', rtc] as const, ['api', api] as const]) {
    if (auth.isWaived || !remedies[port] || isLoopback(listen.host)) continue;
    yield {
      keys: [port, 'listen'],
      problem: `is ${showAddress(listen)}, which others can reach, with no authentication: set ${remedies[port]}, or write auth: none`,
    };
  }
  yield* sipExposureMistakes(config);
  yield* clusterExposureMistakes(config);
}

/** Checks the values of the secrets, which must have been read. */
export function* secretIssues(config: Config): Generator<ConfigIssue> {
  const all = [...secretsIn(config)];
  const isGranted = (keys: PropertyKey[]): boolean => keys.length > 3 && keys.at(-2) === 'secrets';
  const isToken = (keys: PropertyKey[]): boolean =>
    /token$/i.test(String(keys.at(-1))) && keys.length <= 3 && keys[0] !== 'sip';
  for (const [keys, { value }] of all) {
    if (isGranted(keys) || !(isToken(keys) || keys.at(-2) === 'jwt')) continue;
    const least = isToken(keys) ? LEAST_TOKEN_LENGTH : LEAST_JWT_SECRET_LENGTH;
    if (value.length < least) yield { keys, problem: `must be at least ${least} characters long` };
    if (isToken(keys) && !/^[!-~]+$/.test(value)) yield { keys, problem: 'must be ASCII, with no spaces' };
    const twin = all.find(([other, secret]) => other !== keys && secret.value === value && other.at(-2) !== 'jwt');
    if (twin) yield { keys, problem: `must differ from ${twin[0].join('.')}` };
  }
  const certificates = {
    'rtc.tls': config.rtc.tls,
    'api.tls': config.api.tls,
    'sip.certificate': config.sip?.certificate,
    'cluster.tls': config.cluster?.tls,
  };
  for (const [key, tls] of Object.entries(certificates)) {
    try {
      if (tls?.cert) createSecureContext({ cert: tls.cert.value, key: tls.key?.value });
    } catch (error) {
      yield { keys: key.split('.'), problem: `is not a certificate and its key in PEM: ${(error as Error).message}` };
    }
  }
}
