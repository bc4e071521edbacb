/** The changes that a session description needs when the host passes it between two parties who never called each other. */
import type { Message } from '../../sandbox/contract/protocol/message.ts';
import { isSameMedia, isSdp } from '../../sandbox/contract/protocol/sdp.ts';

export type Content = Partial<Record<'Body' | 'Content-Type', unknown>>;

export const contentOf = ({ Body, 'Content-Type': type }: Message): Content => ({ Body, 'Content-Type': type });

const edited = (content: Content, edit: (sdp: string) => string): Content =>
  isSdp(content.Body) ? { ...content, Body: edit(content.Body) } : content;

/** An offer leaves the choice of the DTLS role to the answerer (RFC 5763 §5). */
export const asOffer = (content: Content): Content =>
  edited(content, (sdp) => sdp.replace(/^a=setup:(active|passive)\b/gm, 'a=setup:actpass'));

/** A party that has answered a hold has said that it would not send, and that no longer applies. */
export const offHold = (content: Content): Content =>
  edited(content, (sdp) => sdp.replace(/^a=(recvonly|inactive)\b/gm, 'a=sendrecv'));

/** Whether a party that has been given `given` needs no new offer for `next`. Bodies that are not SDP are compared whole. */
export function isStillTrue(given: Content, next: Content): boolean {
  const [a, b] = [asOffer(given).Body, asOffer(next).Body];
  return b == null || (isSdp(a) && isSdp(b) ? isSameMedia(a, b) : JSON.stringify(a) === JSON.stringify(b));
}

const sectionsOf = (sdp: string): string[] => sdp.split(/^(?=m=)/m);

/** The codec of each payload type of a media section. A static type may have no `rtpmap`, and goes by its number. */
function codecsOf(section: string): Map<string, string> {
  const types = section.split(/\r?\n/, 1).join().trim().split(' ').slice(3);
  const names = new Map(Array.from(section.matchAll(/^a=rtpmap:(\d+) (\S+)/gm), ([, type, name]) => [type, name]));
  return new Map(types.map((type) => [type, (Number(type) < 96 ? type : (names.get(type) ?? type)).toLowerCase()]));
}

/**
 * Turns one party's offer into an answer to the other party's offer (RFC 3264 §6): it gets that offer's streams, each with
 * the codecs that both have. `role` is its DTLS role.
 */
export function asAnswer(own: Content, { Body: offer }: Content, role: 'active' | 'passive'): Content {
  if (!isSdp(offer)) return own;
  return edited(own, (sdp) => {
    const [head = '', ...spare] = sectionsOf(sdp.replace(/^a=setup:actpass\b/gm, `a=setup:${role}`));
    const streams = sectionsOf(offer).slice(1);
    return streams.reduce((answer, wanted) => {
      const at = spare.findIndex((section) => section.split(' ', 1)[0] === wanted.split(' ', 1)[0]);
      const [section = ''] = at < 0 ? [] : spare.splice(at, 1);
      const theirs = new Set(codecsOf(wanted).values());
      const common = [...codecsOf(section)].flatMap(([type, codec]) => (theirs.has(codec) ? type : []));
      if (common.length === 0) return `${answer}${wanted.split(/\r?\n/, 1).join().replace(/ \S+/, ' 0')}\r\n`;
      const kept = section
        .replace(/^(m=\S+ \S+ \S+) .*/, (_, start: string) => `${start} ${common.join(' ')}`)
        .replace(/^a=(?:rtpmap|fmtp|rtcp-fb):(\d+) .*\r?\n/gm, (line, type: string) =>
          common.includes(type) ? line : '',
        );
      return answer + kept;
    }, head);
  });
}
