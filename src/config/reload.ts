import { isDeepStrictEqual } from 'node:util';
import { OperatorError } from '../base/operator-error.ts';
import { DEFAULT_TENANT, type Config } from './schema.ts';
import { accountsOf } from './sip.ts';
import { exposureIssues, hasApiTokens } from './validate.ts';

type Kept = <Value>(key: string, old: Value, wanted: Value) => Value;

/**
 * The new configuration, without the changes that need a restart. Throws if the result would leave a port that is
 * already open exposed without authentication.
 */
export function keepFixedKeys(next: Config, running: Config, warn: (text: string) => void): Config {
  const kept: Kept = (key, old, wanted) => {
    if (!isDeepStrictEqual(old, wanted)) warn(`${key} has changed, which takes a restart`);
    return old;
  };
  const port = (name: 'rtc' | 'api'): Pick<Config['api'], 'tls' | 'listen'> => {
    const [old, wanted] = [running[name], next[name]];
    const tls = !old.tls === !wanted.tls ? wanted.tls : kept(`${name}.tls`, old.tls, wanted.tls);
    return { tls, listen: kept(`${name}.listen`, old.listen, wanted.listen) };
  };
  const reload = kept('reload.poll', running.reload, next.reload);
  const diameter = kept('diameter', running.diameter, next.diameter);
  const config = {
    ...next,
    diameter,
    calls: kept('calls.durable', running.calls, next.calls),
    cluster: keepCluster(next.cluster, running.cluster, kept),
    sip: keepSipPorts(next.sip, running.sip, kept),
    rtc: { ...next.rtc, ...port('rtc') },
    api: { ...next.api, ...port('api') },
    reload,
  };
  for (const { keys, problem } of exposureIssues(config)) throw new OperatorError(`${keys.join('.')} ${problem}`);
  return config;
}

/** A file that is half written, or the wrong one, must not open the host. Only `auth: none` does that. */
export function refuseLostAuthentication(next: Config, running: Config): void {
  const ownAuth = ({ tenants }: Config, name: string) =>
    Object.hasOwn(tenants, name) ? tenants[name]?.auth : undefined;
  const checksClients = (config: Config, name: string): boolean =>
    [ownAuth(config, name), config.auth].some((auth) => auth?.jwt ?? auth?.authUrl);
  const checksPhones = (config: Config): boolean => accountsOf(config).next().done !== true;
  const [lost] = [
    hasApiTokens(running) && !hasApiTokens(next) && 'the API would need no token',
    ...[DEFAULT_TENANT, ...Object.keys(next.tenants)].map(
      (name) =>
        checksClients(running, name) &&
        !checksClients(next, name) &&
        `the users of the tenant ${name} would not be checked`,
    ),
    checksPhones(running) &&
      !checksPhones(next) &&
      !checksClients(next, DEFAULT_TENANT) &&
      'SIP would need no password',
  ].filter(Boolean);
  if (lost && !next.auth.isWaived)
    throw new OperatorError(`${lost}. If that is meant, write auth: none, or restart the host`);
}

/** Changed servers and credentials apply from the next connection to NATS. */
function keepCluster(next: Config['cluster'], running: Config['cluster'], kept: Kept): Config['cluster'] {
  if (!running || !next) return kept('cluster', running, next);
  return { ...next, name: kept('cluster.name', running.name, next.name) };
}

function keepSipPorts(next: Config['sip'], running: Config['sip'], kept: Kept): Config['sip'] {
  if (!running || !next) return kept('sip', running, next);
  const sip = { ...next, certificate: next.certificate ?? running.certificate };
  for (const key of ['udp', 'tcp', 'tls', 'ws', 'wss', 'advertise', 'aliases'] as const)
    Object.assign(sip, { [key]: kept(`sip.${key}`, running[key], next[key]) });
  return sip;
}
