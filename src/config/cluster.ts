/** The section `cluster`. `docs/cluster.md` says what each key does. */
import { z } from 'zod';
import { isLoopback, unbracketed } from '../base/addresses.ts';
import type { Config } from './schema.ts';
import { secret, secretFile } from './secret.ts';
import { count, duration, list, name, section, word } from './units.ts';
import type { ConfigIssue } from './validate.ts';

const NATS_PORT = 4222;

const server = z.unknown().transform((value, context) => {
  const text = typeof value === 'string' ? value.trim() : '';
  const url = URL.parse(text.includes('://') ? text : `nats://${text}`);
  if (url?.username) context.addIssue('must hold no user or password: write them as cluster.user and cluster.password');
  else if (!url?.hostname || !/^(nats|tls):$/.test(url.protocol) || url.pathname.length > 1 || url.search)
    context.addIssue('must be the address of a NATS server, such as nats://127.0.0.1:4222 or tls://nats.example:4222');
  return {
    host: unbracketed(url?.hostname ?? ''),
    port: Number(url?.port) || NATS_PORT,
    isTls: url?.protocol === 'tls:',
  };
});

export const clusterSection = section({
  servers: list(server).min(1, { error: 'must have a server' }).max(32, { error: 'may have 32 servers' }),
  name: name.default('slphost'),
  node: word.regex(/^[\w.:-]{1,100}$/, { error: 'must be up to 100 letters, digits and . : - _' }).optional(),
  user: word.optional(),
  password: secret.optional(),
  token: secret.optional(),
  credentials: secretFile.optional(),
  tls: section({ ca: secretFile.optional(), cert: secretFile.optional(), key: secretFile.optional() })
    .refine(({ cert, key }) => !cert === !key, { error: 'must have both cert and key, or neither' })
    .optional(),
  replicas: count(1, 5).default(1),
  failTime: duration('2s', '5m').prefault('10s'),
})
  .refine(({ user, password }) => !user === !password, { error: 'must have both user and password, or neither' })
  .refine(({ user, token, credentials }) => [user, token, credentials].filter(Boolean).length < 2, {
    error: 'may have only one of user, token and credentials',
  });

export type ClusterConfig = z.output<typeof clusterSection>;

/** NATS needs authentication: whoever can publish there can act as any user, and deploy for any tenant. */
export function* clusterExposureIssues({ cluster, auth }: Config): Generator<ConfigIssue> {
  const exposed = cluster?.servers.find(({ host }) => !isLoopback(host));
  if (!exposed || auth.isWaived || (cluster?.user ?? cluster?.token ?? cluster?.credentials ?? cluster?.tls?.cert))
    return;
  yield {
    keys: ['cluster', 'servers'],
    problem: `has ${exposed.host}, which others can reach, with no authentication: set cluster.user, token, credentials or tls.cert, or write auth: none`,
  };
}
