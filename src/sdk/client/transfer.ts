import { eventOf, type Request } from '../../../sandbox/contract/protocol/message.ts';
import { readSubscriptionState } from '../../../sandbox/contract/protocol/subscription.ts';

export const isAboutTransfer = (request: Request): boolean => request.Type === 'NOTIFY' && eventOf(request) === 'refer';

/** The final status of a transfer, if this NOTIFY is its last (RFC 3515 §2.4.5). */
export function outcomeOf(notify: Request): number | undefined {
  const code = Number(/^SIP\/2\.0 (\d{3})/.exec(String(notify.Body))?.[1]);
  return code >= 200 ? code : readSubscriptionState(notify).isTerminated ? 408 : undefined;
}
