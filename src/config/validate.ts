/** The rules that span several keys. */
import { isLoopback } from '../base/addresses.ts';
import { clusterExposureIssues } from './cluster.ts';
import { DEFAULT_TENANT, type Config } from './schema.ts';
import { secretsIn } from './secret.ts';
import { showAddress } from './units.ts';
import { sipExposureIssues } from './validate-sip.ts';

export interface ConfigIssue {
  keys: PropertyKey[];
  /** Follows the key's name in the message. */
  problem: string;
}

const LEAST_TOKEN_LENGTH = 16;
/** RFC 7518 §3.2 */
const LEAST_JWT_SECRET_LENGTH = 32;

/** As a password, this would be one that anyone can guess. */
const PLACEHOLDER = /^\$\{[^}]+\}+$/;
const LIKELY_PLACEHOLDER = /\$\{\w+\}|^(\$[A-Z_][A-Z\d_]*|\$\(.+\)|%\w+%|\{\{.+\}\}|env:\s*\w+|\{\s*(env|file):.+\})$/;
const USE_ENV = 'To read the environment, write { env: NAME }';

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
  yield* sipExposureIssues(config);
  yield* clusterExposureIssues(config);
}

/** Checks the values of the secrets, which must have been read. */
export function* secretIssues(config: Config): Generator<ConfigIssue> {
  const all = [...secretsIn(config)];
  const isGranted = (keys: PropertyKey[]): boolean => keys.length > 3 && keys.at(-2) === 'secrets';
  const isToken = (keys: PropertyKey[]): boolean =>
    /token$/i.test(String(keys.at(-1))) && keys.length <= 3 && keys[0] !== 'sip';
  for (const [keys, { value, literal = '' }] of all) {
    if (PLACEHOLDER.test(literal))
      yield { keys, problem: `is a \${…}, which is not replaced in this file. ${USE_ENV}` };
    if (isGranted(keys) || !(isToken(keys) || keys.at(-2) === 'jwt')) continue;
    const least = isToken(keys) ? LEAST_TOKEN_LENGTH : LEAST_JWT_SECRET_LENGTH;
    if (value.length < least) yield { keys, problem: `must be at least ${least} characters long` };
    if (isToken(keys) && !/^[!-~]+$/.test(value)) yield { keys, problem: 'must be ASCII, with no spaces' };
    const twin = all.find(([other, secret]) => other !== keys && secret.value === value && other.at(-2) !== 'jwt');
    if (twin) yield { keys, problem: `must differ from ${twin[0].join('.')}` };
  }
}

/** A secret that may be a variable which something else was meant to replace. */
export function* placeholderWarnings(config: Config): Generator<ConfigIssue> {
  for (const [keys, { literal }] of secretsIn(config))
    if (literal !== undefined && LIKELY_PLACEHOLDER.test(literal))
      yield { keys, problem: `looks like a variable, and is used as it stands. ${USE_ENV}` };
}
