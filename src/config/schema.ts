/** Every key of `conf/slphost.yaml`, with its default. `docs/configuration.md` says what each one does. */
import { z } from 'zod';
import { clusterSection } from './cluster.ts';
import { CLIENT_LIMITS, PLUGIN_LIMITS, TENANT_LIMITS } from './limits.ts';
import { numbersSection } from './numbers.ts';
import { secret, secretFile } from './secret.ts';
import { DEFAULT_TIMERS, sipParties, sipSection } from './sip.ts';
import {
  address,
  count,
  duration,
  flag,
  hostName,
  httpUrl,
  list,
  name,
  origin,
  overrides,
  section,
  shorthand,
  size,
  table,
  word,
} from './units.ts';

/** The operator's own tenant. */
export const DEFAULT_TENANT = 'default';

const LIMITS = { ...PLUGIN_LIMITS, ...TENANT_LIMITS };

const tls = section({ cert: secretFile, key: secretFile }).optional();

const servers = list(shorthand('address', section({ address, tls: flag.default(false), token: secret.optional() })));

const egress = list(shorthand('origin', section({ origin, private: flag.default(false) })));

/** A list names environment variables, each of which is granted under its own name. */
const secrets = z
  .preprocess(
    (value) => (Array.isArray(value) ? Object.fromEntries(value.map((env: unknown) => [String(env), { env }])) : value),
    table(word, secret),
  )
  .default({});

const publicRoute = word.regex(/^((GET|POST|PUT|PATCH|DELETE) )?(\/@[\w-]+)?\/[\w-]+\/v\d+\/(\*|[^\s*?]+(\/\*)?)$/, {
  error: 'must be a route of a plugin, such as GET /chatroom/v1/rooms or /@acme/ivr/v1/hooks/*',
});

const CLIENT_AUTH = {
  jwt: section({
    secret: secret.optional(),
    jwks: httpUrl.optional(),
    issuer: word.optional(),
    audience: word.optional(),
  })
    .refine(({ secret, jwks }) => !secret !== !jwks, { error: 'must have either secret or jwks' })
    .optional(),
  authUrl: httpUrl.optional(),
};

export const authSection = section({
  ...CLIENT_AUTH,
  timeout: duration('10ms', '1m').prefault('3s'),
  jwksTime: duration('10ms', '1d').prefault('1m'),
  operatorToken: secret.optional(),
  scrapeToken: secret.optional(),
});

const plugin = section({ limits: overrides(PLUGIN_LIMITS), runner: name.optional(), secrets });

const tenant = section({
  domains: list(hostName).default([]),
  defaultSlp: name.optional(),
  numbers: numbersSection,
  limits: overrides(LIMITS),
  clients: overrides(CLIENT_LIMITS),
  egress: egress.optional(),
  servers: servers.optional(),
  sip: sipParties.optional(),
  secrets,
  runner: name.optional(),
  grants: section({
    slps: list(word.regex(/^[\w-]+\/[\w-]+$/, { error: 'must be tenant/slp, such as default/b2bua' })).default([]),
    users: list(name).default([]),
    charging: flag.optional(),
    cdrs: flag.optional(),
  }).prefault({}),
  auth: section(CLIENT_AUTH).optional(),
  token: secret.optional(),
  plugins: table(name, plugin).default({}),
});

export const configSchema = section({
  realm: hostName.default('localhost'),
  defaultSlp: name.default('default'),
  numbers: numbersSection,
  rtc: section({
    listen: address.prefault('127.0.0.1:8080'),
    pingInterval: duration('100ms').prefault('30s'),
    origins: list(origin).default([]),
    tls,
  }).prefault({}),
  api: section({ listen: address.prefault('127.0.0.1:2539'), tls, public: list(publicRoute).default([]) }).prefault({}),
  auth: z
    .unknown()
    .transform((value, context) => {
      if (typeof value === 'string' && value.trim() !== 'none')
        context.addIssue('must be none, or a section with keys under it');
      const { data, error } = authSection.safeParse(typeof value === 'string' ? {} : value);
      for (const issue of error?.issues ?? []) context.issues.push({ ...issue, input: value } as z.core.$ZodRawIssue);
      return { ...(data as z.output<typeof authSection>), ...(typeof value === 'string' && { isWaived: true }) };
    })
    .prefault({}),
  jsip: section({
    transTimer: duration().default(DEFAULT_TIMERS.transTimer.jsip),
    prTimer: duration().default(DEFAULT_TIMERS.prTimer.jsip),
    sessionTimer: duration().prefault('600s'),
    reconnectGrace: duration('0s').prefault('30s'),
    servers: servers.default([]),
  }).prefault({}),
  sip: sipSection.optional(),
  limits: section(LIMITS).prefault({}),
  clients: section({ ...CLIENT_LIMITS, connections: count().default(4096) }).prefault({}),
  egress: egress.default([]),
  tenants: table(name, tenant).default({}),
  diameter: section({
    originHost: hostName,
    originRealm: hostName,
    destinationRealm: hostName,
    peers: list(address).min(1, { error: 'must have a peer' }).max(8, { error: 'may have 8 peers' }),
    serviceContextId: word.default('32260@3gpp.org'),
    timeout: duration('10ms', '1m').prefault('3s'),
    watchdog: duration('100ms').prefault('30s'),
    reconnect: duration('10ms').prefault('5s'),
  }).optional(),
  calls: section({ durable: flag.default(true) }).prefault({}),
  cluster: clusterSection.optional(),
  cdr: section({ rotateSize: size('1KiB').prefault('64MiB'), rotateTime: duration('1s').prefault('1h') }).prefault({}),
  runner: section({
    threads: count(1, 64).default(2),
    memory: size('128MiB').prefault('1GiB'),
  }).prefault({}),
  reload: section({ poll: flag.default(false) }).prefault({}),
  shutdownTime: duration('0s').prefault('8s'),
  log: section({
    level: word.regex(/^(debug|info|warn|error)$/, { error: 'must be debug, info, warn or error' }).default('info'),
  }).prefault({}),
});

/** Times are in milliseconds and sizes in bytes. */
export type Config = z.output<typeof configSchema>;
export type TenantConfig = z.output<typeof tenant>;
export type ClientAuth = NonNullable<TenantConfig['auth']>;
export type DiameterConfig = NonNullable<Config['diameter']>;
export type Tls = z.output<typeof tls>;
export type ListedServer = Config['jsip']['servers'][number];
export type EgressEntry = Config['egress'][number];
export type PluginLimit = keyof typeof PLUGIN_LIMITS;
export type TenantLimit = keyof typeof TENANT_LIMITS;
export type ClientLimit = keyof Config['clients'];

export const EMPTY_TENANT: TenantConfig = tenant.parse({});

/** Read `current` at each use: a reload replaces it. */
export interface LiveConfig {
  readonly current: Config;
}
