import type { StackStats } from '../../metrics/stats.ts';
import type { Clock } from '../base/clock.ts';
import type { Snapshots } from '../base/snapshots.ts';
import { sipTimersOf } from '../config/sip.ts';
import type { LiveConfig } from '../config/schema.ts';
import type { Peer, StackContext } from '../dialogue/interfaces.ts';
import type { Tenants } from './tenants.ts';

/** Gives the dialogue layer its timers from the configuration, and logs its time-outs for their tenants. */
export function stackContextOf(
  clock: Clock,
  stats: StackStats,
  config: LiveConfig,
  tenants: Tenants,
  snapshots: Snapshots,
  sessionChanged: StackContext['sessionChanged'],
): StackContext {
  const timersOf = ({ speaksSip }: Peer) => (speaksSip ? sipTimersOf(config.current) : config.current.jsip);
  return {
    clock,
    stats,
    snapshots,
    timersOf,
    sessionChanged,
    timedOut({ peer, tenant, id }, timer, what) {
      const key = peer.speaksSip ? sipTimersOf(config.current).keys[timer] : `jsip.${timer}`;
      const fields = { userid: peer.id, dialogue: id.slice(0, 512), timer: key };
      (tenants.get(tenant.name) ?? tenants.default).throttledLog.warn(key, fields, `${what} (${key})`);
    },
  };
}
