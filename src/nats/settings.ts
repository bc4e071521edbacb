import type { ClusterConfig } from '../config/cluster.ts';
import type { Address } from '../config/units.ts';

/** Plain values, which can be given to another thread. */
export interface NatsSettings {
  /** The prefix of every subject and bucket of the cluster. */
  name: string;
  servers: Address[];
  replicas: number;
  user: string | undefined;
  password: string | undefined;
  token: string | undefined;
  credentials: string | undefined;
  /** If set, a server without TLS is refused. */
  tls: { ca?: string; cert?: string; key?: string } | undefined;
}

export function natsSettings(config: ClusterConfig): NatsSettings {
  const { name, servers, replicas, user, password, token, credentials, tls } = config;
  const pems = Object.entries(tls ?? {}).map(([part, pem]) => [part, pem.value] as const);
  return {
    name,
    servers,
    replicas,
    user,
    password: password?.value,
    token: token?.value,
    credentials: credentials?.value,
    tls: tls || servers.some(({ isTls }) => isTls) ? Object.fromEntries(pems) : undefined,
  };
}
