/** Call forwarding: the host follows a callee's 3xx for a caller who cannot (RFC 3261 §8.1.3.4, RFC 5806). */
import { readParty } from '../../sandbox/contract/protocol/address.ts';
import type { Request, Response } from '../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';
import { splitAt } from '../../sandbox/contract/protocol/sip-syntax.ts';
import { refusalOf, responseTo, type Refusal } from '../../sandbox/contract/protocol/status.ts';
import { isTrunk } from '../dialogue/interfaces.ts';
import type { Leg } from './leg.ts';
import { addressedTo, traceIn } from './on-behalf.ts';

const MAX_DIVERSIONS = 5;
const LOOP: Refusal = { code: 482, reason: `The call is forwarded in a loop, or more than ${MAX_DIVERSIONS} times` };

/** Call with a leg's first INVITE. Returns a copy to keep, if the host is to follow the callee's redirection. */
export function redirectable({ call, dialogue: { peer } }: Leg, invite: Request): Request | undefined {
  // The SLP behind a loopback has the callee's own leg, and follows the redirection there.
  if (peer.loopbacks) return undefined;
  const isAsked = invite[SipField.followRedirects] === true;
  if (isAsked) invite[SipField.followRedirects] = undefined;
  const isFromTrunk = call.legs.some((leg) => !leg.isOutgoing && isTrunk(leg.dialogue.peer));
  return isAsked || isFromTrunk ? { ...invite } : undefined;
}

/**
 * Puts a call to the new address in the callee's place. It is made on the callee's behalf, who has chosen that address.
 * Returns the response that the plugin gets instead of the 3xx.
 */
export function follow(leg: Leg, invite: Request, response: Response, contact: unknown): Response {
  const { call, dialogue, session } = leg;
  const { peer } = dialogue;
  const { plugin } = call.table;
  const target = response.Code <= 302 && !session.isCancelled && !isTrunk(peer) ? addressedTo(contact) : undefined;
  if (!target) return response;
  const earlier = typeof invite.Diversion === 'string' ? splitAt(invite.Diversion, ',') : [];
  const keyOf = (address: string): string | undefined => readParty(address, call.tenant.settings.homeDomain)?.key;
  // The same address at another SLP, such as the user's own voicemail, is another destination.
  const isLoop = !target.Router && [peer.id, ...earlier].some((address) => keyOf(address) === keyOf(target.To));
  if (isLoop || earlier.length >= MAX_DIVERSIONS) return refusalOf(response, LOOP);

  const reason =
    typeof response.Diversion === 'string' ? /;\s*reason\s*=\s*"?([\w-]+)/i.exec(response.Diversion)?.[1] : '';
  const Diversion = [`<sip:${peer.id}>;reason=${reason || 'unconditional'};counter=1`, ...earlier].join(', ');
  const next: Request = { ...invite, ...target, Diversion, [SipField.followRedirects]: true };
  const opened = plugin.context.router.openFor(peer, next, `forward:${target.To}`, plugin.name);
  if ('code' in opened) return refusalOf(response, opened);
  plugin.reporter.stats.callsForwarded++;
  call.trace?.note(
    'log',
    `forwarded to ${target.To}`,
    `${peer.id} has answered ${response.Code}, and the host follows`,
  );
  traceIn(call, opened);
  leg.moveTo(opened);
  leg.isForwarded = true;
  opened.send(next);
  return responseTo(response, 181);
}
