/** The keys under `sip`, and what follows from them. `docs/sip.md` says what each one does. */
import { isIP } from 'node:net';
import { z } from 'zod';
import { normalUser } from '../../sandbox/contract/protocol/address.ts';
import { defaultPort, SIP_TRANSPORTS, type LocalSip } from '../../sandbox/contract/protocol/sip-local.ts';
import { bracketed, isLoopback, isWildcard, readNetwork, type Network } from '../base/addresses.ts';
import type { Config } from './schema.ts';
import { secret, secretFile, type Secret } from './secret.ts';
import { address, count, duration, flag, hostName, list, name, section, showAddress, table, word } from './units.ts';

const userName = word.regex(/^(?!sips?:)[^\s@;,<>%"]+(@[\w.-]+)?$/, {
  error: 'must be a user, such as alice or alice@example.com',
});

/** YAML would read +49 and 0049 as the number 49. */
const DIGITS = "must be digits in quotes, such as '+49' or ''";
const digits = z
  .string({ error: DIGITS })
  .trim()
  .regex(/^\+?[\d*#]*$/, { error: DIGITS });

const source = z.unknown().transform((value, context) => {
  const network = typeof value === 'string' ? readNetwork(value.trim()) : undefined;
  if (!network) context.addIssue('must be an IP address, such as 192.0.2.1, 192.0.2.1:5060 or 192.0.2.0/24');
  return network as Network;
});

const MAX_ADDRESSES = 8;

const TRUNK_ADDRESS = 'must be a host with or without a port, and no URI: sip.example.com, 192.0.2.1:5060 or "[::1]"';

/** Port 0 stands for a port that has been left out. */
const trunkAddress = z.preprocess(
  (value) => (typeof value === 'string' && !/:\d+\s*$/.test(value) ? `${value.trim()}:0` : value),
  z
    .unknown()
    .refine((value) => address.safeParse(value).success, { error: TRUNK_ADDRESS })
    .pipe(address),
);

const CALLER_ID = "must be a number in quotes, such as '+15555550100'";

const trunk = section({
  address: z
    .preprocess(
      (value) => (Array.isArray(value) ? (value as unknown[]) : [value]),
      list(trunkAddress)
        .min(1, { error: 'must have an address' })
        .max(MAX_ADDRESSES, { error: `may have ${MAX_ADDRESSES} addresses` }),
    )
    .optional(),
  failoverTime: duration('500ms', '32s').prefault('4s'),
  ping: duration('100ms', '1h').optional(),
  register: flag.default(false),
  registerTime: duration('1s', '1d').prefault('1h'),
  callerId: z
    .string({ error: CALLER_ID })
    .transform((text) => normalUser(text.trim()) ?? '')
    .pipe(z.string().regex(/^\+?\d{1,20}$/, { error: CALLER_ID }))
    .optional(),
  fromUser: word
    .regex(/^[^\s@:;,<>"]+$/, { error: 'must be a user alone, such as account. Its domain is fromDomain' })
    .optional(),
  fromDomain: hostName.toLowerCase().optional(),
  hairpin: flag.default(false),
  transport: z.enum(['udp', 'tcp', 'tls'], { error: 'must be udp, tcp or tls' }).default('udp'),
  domains: list(hostName.toLowerCase()).default([]),
  from: list(source).optional(),
  username: word.optional(),
  password: secret.optional(),
  login: section({ username: word, password: secret }).optional(),
}).transform(({ address: addresses = [], ...own }) => ({
  ...own,
  /** In order of preference. A host name without a port is looked up in SRV, and keeps the port 0. */
  addresses: addresses.map(({ host, port }) => ({ host, port: port || (isIP(host) ? defaultPort(own.transport) : 0) })),
}));

/** The keys that each tenant sets for itself. */
const ENDPOINT_KEYS = {
  users: table(userName, secret).default({}),
  trunks: table(name, trunk).default({}),
  dialPlan: list(
    section({ prefix: digits, trunk: name, strip: count(0, 32).default(0), prepend: digits.default('') }),
  ).default([]),
};

export const sipParties = section(ENDPOINT_KEYS);

export const sipSection = section({
  udp: address.optional(),
  tcp: address.optional(),
  tls: address.optional(),
  ws: address.optional(),
  wss: address.optional(),
  certificate: section({ cert: secretFile, key: secretFile }).optional(),
  ca: secretFile.optional(),
  advertise: hostName.optional(),
  aliases: list(hostName).default([]),
  digest: list(z.enum(['MD5', 'SHA-256'], { error: 'must be MD5 or SHA-256' }))
    .min(1, { error: 'must have MD5, SHA-256 or both' })
    .default(['MD5']),
  maxExpires: duration('1s').prefault('1h'),
  dns: list(address.refine(({ host }) => isIP(host) !== 0, { error: 'must be an IP address with a port' })).default([]),
  transTimer: duration().optional(),
  prTimer: duration().optional(),
  ...ENDPOINT_KEYS,
});

export type SipConfig = z.output<typeof sipSection>;
export type SipParties = z.output<typeof sipParties>;
export type TrunkConfig = z.output<typeof trunk>;
export type Login = NonNullable<TrunkConfig['login']>;
export type DigestAlgorithm = SipConfig['digest'][number];

export const NO_PARTIES: SipParties = sipParties.parse({});

/** The defaults of `jsip.transTimer` and `jsip.prTimer`, and what SIP has in their place: Timers F and C of RFC 3261. */
export const DEFAULT_TIMERS = { transTimer: { jsip: 5000, sip: 32_000 }, prTimer: { jsip: 60_000, sip: 181_000 } };

type TimerName = 'transTimer' | 'prTimer' | 'sessionTimer';
/** `keys` has the configuration key that each value comes from. */
type SipTimers = Record<TimerName, number> & { keys: Record<TimerName, string> };

const timers = new WeakMap<Config, SipTimers>();

/** A timer under `jsip` that the operator has changed holds for SIP too, unless `sip` has its own. */
export function sipTimersOf(config: Config): SipTimers {
  let known = timers.get(config);
  if (known) return known;
  const { jsip, sip } = config;
  known = {
    ...jsip,
    keys: { transTimer: 'jsip.transTimer', prTimer: 'jsip.prTimer', sessionTimer: 'jsip.sessionTimer' },
  };
  for (const name of ['transTimer', 'prTimer'] as const) {
    if (sip?.[name] === undefined && jsip[name] !== DEFAULT_TIMERS[name].jsip) continue;
    known[name] = sip?.[name] ?? DEFAULT_TIMERS[name].sip;
    known.keys[name] = `sip.${name}`;
  }
  timers.set(config, known);
  return known;
}

/** A SIP user or trunk that has a password. */
export interface Account {
  /** A user's userid, or a trunk's user name. */
  login: string;
  password: Secret;
  tenant: string;
  trunk?: string;
  /** The path of its key in the configuration. */
  keys: string[];
}

/**
 * Yields, for each tenant: its name, its `sip` section, the section's key path, and the default domain of its users.
 */
export function* partiesOf({ sip, realm, tenants }: Config): Generator<[string, SipParties, string[], string]> {
  if (sip) yield ['default', sip, ['sip'], realm];
  for (const [name, own] of Object.entries(tenants))
    if (own.sip) yield [name, own.sip, ['tenants', name, 'sip'], own.domains[0] ?? realm];
}

export function* accountsOf(config: Config): Generator<Account> {
  for (const [tenant, { users, trunks }, path, home] of partiesOf(config)) {
    for (const [key, password] of Object.entries(users)) {
      const [name = '', written = home] = key.split('@');
      const user = normalUser(name) ?? name;
      const domain = written.toLowerCase() === config.realm.toLowerCase() ? config.realm : written.toLowerCase();
      yield { login: `${user}@${domain}`, password, tenant, keys: [...path, 'users', key] };
    }
    for (const [trunk, { username = trunk, password }] of Object.entries(trunks))
      if (password) yield { login: username, password, tenant, trunk, keys: [...path, 'trunks', trunk] };
  }
}

const implied = new WeakMap<TrunkConfig, Network[]>();

/** The source addresses that identify a trunk. Without `from` or a password, those are the IP addresses that we send to. */
export function sourcesOf(config: TrunkConfig): Network[] {
  let sources = config.from ?? implied.get(config);
  if (!sources) {
    const addresses = config.password ? [] : config.addresses;
    implied.set(config, (sources = addresses.flatMap((each) => readNetwork(showAddress(each)) ?? [])));
  }
  return sources;
}

/** Our listening points and host names. A port configured as 0 is filled in once it is bound. */
export function localSipOf(sip: SipConfig | undefined): LocalSip {
  const names = [sip?.advertise ?? [], sip?.aliases ?? []].flat();
  const points = SIP_TRANSPORTS.flatMap((transport) => {
    const { host, port = 0 } = sip?.[transport] ?? {};
    if (host === undefined) return [];
    names.push(isWildcard(host) ? '127.0.0.1' : host);
    if (isWildcard(host) || isLoopback(host)) names.push('localhost');
    return { transport, host: bracketed(sip?.advertise ?? host).toLowerCase(), port };
  });
  return { points, hostnames: [...new Set(names.map((host) => bracketed(host).toLowerCase()))] };
}
