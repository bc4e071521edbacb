/** What a transfer and a followed redirection have in common: a new call, made on a user's behalf. */
import type { Request } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import { readUri } from '../../sandbox/contract/protocol/uri.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Principal } from '../dialogue/interfaces.ts';
import { LegTap } from '../trace/taps.ts';
import type { Call } from './call.ts';

/** The router, as calls use it. */
export interface CallRouter {
  /**
   * Makes the dialogue for an INVITE that is routed as if `user` had sent it. `callee` names the dialogue's peer. `slp` takes
   * the call if the tenant has no default SLP.
   */
  openFor(user: Principal, invite: Request, callee: string, slp: string): Dialogue | Refusal;
}

/** The fields of an INVITE for an address in `Refer-To` or `Contact`. As in a dial string, `;type=` names an SLP. */
export function addressedTo(header: unknown): Pick<Request, 'Request-URI' | 'To' | 'Router'> | undefined {
  const text = typeof header === 'string' ? (/<([^<>]*)>/.exec(header)?.[1] ?? header).trim() : '';
  const uri = readUri(text);
  if (!uri) return undefined;
  const { type } = uri.paras;
  return {
    // A Request-URI may not have `method` (RFC 3261 §19.1.1).
    'Request-URI': text.replace(/;(type=[^;]*|method=INVITE\b)/gi, ''),
    To: text.split(';', 1).join(),
    Router: typeof type === 'string' ? `host;type=${type}` : undefined,
  };
}

/** Shows another dialogue in the call's ladder. */
export function traceIn({ trace }: Call, dialogue: Dialogue, first?: Request): void {
  const tap = trace && dialogue.watch(LegTap.on(trace, dialogue.peer, dialogue.id));
  if (first) tap?.message('in', first, first.Type);
}
