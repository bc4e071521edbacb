import { isDeepStrictEqual } from 'node:util';
import type { Log } from '../base/log/log.ts';
import { OperatorError } from '../base/operator-error.ts';
import type { Config } from './schema.ts';
import { exposureIssues } from './validate.ts';

type Kept = <Value>(key: string, old: Value, wanted: Value) => Value;

/**
 * The new configuration, without the changes that need a restart. Throws if the result would leave a port that is
 * already open exposed without authentication.
 */
export function keepFixedKeys(next: Config, running: Config, log: Log): Config {
  const kept: Kept = (key, old, wanted) => {
    if (!isDeepStrictEqual(old, wanted)) log.warn(`${key} has changed, which takes a restart`);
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
    cluster: keepCluster(next.cluster, running.cluster, kept),
    sip: keepSipPorts(next.sip, running.sip, kept),
    rtc: { ...next.rtc, ...port('rtc') },
    api: { ...next.api, ...port('api') },
    reload,
  };
  for (const { keys, problem } of exposureIssues(config)) throw new OperatorError(`${keys.join('.')} ${problem}`);
  return config;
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
