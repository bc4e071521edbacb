/** Third-party call control (RFC 3725): two parties are brought together, neither of which has called the other. */
import type { Jsip } from '../rtclib/index.ts';
import type { Outcome } from './bridge.ts';
import type { Leg } from './leg.ts';
import { blackHole, bodyOf, emptyOffer, fill, hasBody, withoutBody } from './media.ts';

/** @internal */
export async function join(first: Leg, second: Leg): Promise<Outcome> {
  const failed = (response: Jsip): Outcome => {
    const release = (): void => {
      if ((first.linked ?? second) === second) first.hangUp(480);
    };
    second.hangUp(480);
    if (first.call.defer) first.call.defer(release);
    else release();
    return { leg: undefined, code: response.code, response };
  };
  first.link(second);
  first.isBeingJoined = second.isBeingJoined = first.media.rewritesOrigin = true;
  if (first.state === 'new') await ringWithoutMedia(first);
  if (first.state !== 'established') return failed(await first.response);

  const isNew = second.state !== 'established';
  if (isNew) withoutBody(second.invite);
  else second.media.rewritesOrigin = true;
  second.acksLater = true;
  const offer = await (isNew ? second.resume().response : second.request('INVITE'));
  second.acksLater = false;
  if (offer.code >= 300) return failed(offer);
  const answer = hasBody(offer) ? await first.request('INVITE', bodyOf(offer)) : offer;
  // An offer has to be answered even if the call is then ended (RFC 3261 §13.2.2.4).
  second.send(fill(second.build('ACK'), answer.code < 300 ? bodyOf(answer) : blackHole(offer)));
  if (answer.code >= 300) return failed(answer);
  first.isBeingJoined = second.isBeingJoined = false;
  first.call.touch();
  return { leg: second, code: offer.code, response: offer };
}

/**
 * Uses RFC 3725's flow IV, which §5 advises for calls to people. Falls back to flow III if the party refuses an offer
 * with no media.
 */
async function ringWithoutMedia(leg: Leg): Promise<void> {
  fill(leg.invite, emptyOffer());
  leg.wantsRetry = ({ code }) => (leg.acksLater = code === 488 || code === 606);
  const response = await leg.resume().response;
  if (leg.acksLater && response.code < 300) leg.send(fill(leg.build('ACK'), blackHole(response)));
  leg.acksLater = false;
}
