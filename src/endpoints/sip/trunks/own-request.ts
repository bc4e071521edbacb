/** The requests that the host sends to a trunk for itself, outside any dialogue: pings and registrations. */
import type { Login } from '../../../config/sip.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import { credentialsFor, takeChallenge, type Challenge } from '../auth/digest.ts';
import type { SipMessage } from '../syntax/message.ts';
import type { OwnRequest } from '../syntax/write.ts';
import type { Mover } from '../transaction/movable.ts';
import type { Flow, TransportAddress } from '../transport/flow.ts';
import type { SipContext } from '../user-agent/context.ts';

/** Enough for a proxy's challenge, the server's, and a stale nonce. */
const MAX_CHALLENGES = 3;

const STAYS: Mover = { track: () => false, forget: () => undefined, awaited: () => undefined };

export const SILENT = 'does not answer';
export const UNREACHABLE = 'cannot be reached';

export type Answer = { response: SipMessage; flow: Flow } | typeof SILENT | typeof UNREACHABLE;

export interface Asking {
  context: SipContext;
  tenant: Tenant;
  address: TransportAddress;
  timeoutMs: number;
  /** Without it, a challenge is the answer. */
  login?: Login | undefined;
  /** Called for each attempt, which needs a `CSeq` of its own. */
  build(flow: Flow): OwnRequest;
}

export async function ask(asking: Asking): Promise<Answer> {
  const challenges = new Map<string, Challenge>();
  for (let round = 0; ; round++) {
    const answer = await once(asking, challenges);
    const isChallenge = typeof answer === 'object' && (answer.response.code === 401 || answer.response.code === 407);
    if (!isChallenge || !asking.login || round === MAX_CHALLENGES || !takeChallenge(answer.response, challenges))
      return answer;
  }
}

function once(asking: Asking, challenges: Map<string, Challenge>): Promise<Answer> {
  const { context, tenant, address, timeoutMs, login } = asking;
  const { transactions, clock, nonceCounts } = context;
  const flow = transactions.transports.reach({ address });
  if (!flow) return Promise.resolve(UNREACHABLE);
  const request = asking.build(flow);
  for (const challenge of login ? challenges.values() : [])
    request.lines += credentialsFor(challenge, request, login as Login, nonceCounts);
  return new Promise((resolve) => {
    const conclude = (answer: Answer): void => {
      timer.cancel();
      unclaim();
      transaction.end();
      resolve(answer);
    };
    const timer = clock.after(timeoutMs, () => conclude(SILENT));
    const unclaim = flow.claim(tenant, () => conclude(UNREACHABLE));
    const transaction = transactions.request({ tenant, tap: undefined, roaming: STAYS }, flow, request, (outcome) => {
      if (typeof outcome === 'string') conclude(outcome === 'timeout' ? SILENT : UNREACHABLE);
      else if (outcome.response.code >= 200) conclude(outcome);
    });
  });
}
