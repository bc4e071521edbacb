/**
 * Makes the two ends of a bridged call agree on the media again, after an exchange that only one of them has completed:
 * a re-INVITE whose 2xx has crossed its CANCEL, or a refresh that has had a changed answer (RFC 6141 §3.3, §3.8).
 */
import { carriesOffers, isSameMedia, isSdp } from '../../sandbox/contract/protocol/sdp.ts';
import type { Description } from './description.ts';
import type { Leg } from './leg.ts';

/** An exchange that is being relayed looks the same for a moment. */
const SETTLE_MS = 500;
/** Two peers may change their answers with every offer. */
const MAX_OFFERS = 6;

/** Call when an offer/answer exchange has ended on the leg. */
export function checkMedia(leg: Leg): void {
  const { call } = leg;
  const other = call.linkedTo(leg);
  if (call.isCheckingMedia || !other || !(missedBy(leg, other) ?? missedBy(other, leg))) return;
  call.isCheckingMedia = true;
  lookLater(leg, other, 0);
}

/** `leg` is served first, since its peer is the one that has accepted something. */
function lookLater(leg: Leg, other: Leg, offers: number): void {
  const { call, dialogue } = leg;
  dialogue.context.clock.after(SETTLE_MS * 2 ** Math.min(offers, 3), () => {
    const missed = call.isUp && call.linkedTo(leg) === other && (missedBy(leg, other) ?? missedBy(other, leg));
    if (missed && (isNegotiating(leg) || isNegotiating(other))) return lookLater(leg, other, offers);
    if (!missed || offers === MAX_OFFERS) {
      if (missed)
        call.table.plugin.reporter.line(
          'info',
          { dialogue: dialogue.id },
          'the ends of a call do not agree on its media',
        );
      return void (call.isCheckingMedia = false);
    }
    call.table.relay.offer(missed === other.media.received ? leg : other, missed);
    lookLater(leg, other, offers + 1);
  });
}

/** The other peer's description, if this leg's peer has another. A description of the plugin's own is left alone. */
function missedBy({ media }: Leg, { media: { received, isOwn } }: Leg): Description | undefined {
  const { sent } = media;
  if (sent === received || media.isOwn || isOwn || !isSdp(sent?.body) || !isSdp(received?.body)) return undefined;
  return isSameMedia(sent.body, received.body) ? undefined : received;
}

function isNegotiating({ dialogue: { served, sent }, session, media }: Leg): boolean {
  const isOpen = [...served.all, ...sent.all].some(({ request }) => carriesOffers(request.Type));
  return isOpen || (media.awaitsAnswer && session.owesAck);
}
