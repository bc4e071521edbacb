import type { Call, Leg } from 'slphost/calls';
import { defineFeature, setting } from 'slphost/features';
import { MRF_LEG } from '../callee.ts';

/** Plays the announcements that other features have queued to the caller, through a media server (RFC 4240 §3). */
export const sipPlayAnnouncement = defineFeature({
  name: 'SipPlayAnnouncement',
  settings: {
    MrfUri: setting.address().or(undefined),
    /** From an announcement's id to the URL of its prompt. */
    Announcements: setting.table(setting.text()).or(undefined),
    /** In seconds, for all that is queued. */
    MaxDuration: setting.number(1, 3600).or(50),
  },
  counters: ['AnnouncementPlayed', 'AnnouncementFailed'],
  state: () => ({
    EarlyMediaAnnouncementInfoQueue: [] as { announcementId: number }[],
    /** The code with which the session is to end when the queue has been played. */
    EndSessionAfterAnnouncement: undefined as number | undefined,
    PlayAnnouncementThenEndSession: false,
    AnnouncementsPlayed: [] as number[],
  }),
  timeoutMs: ({ MaxDuration }) => MaxDuration * 1000,

  async run({ session, call, settings, signal, count, warn, endSession }) {
    const { caller } = call;
    const peer = caller?.linked;
    // Now, so that it ends whatever becomes of the announcements.
    if (session.EndSessionAfterAnnouncement !== undefined) endSession(session.EndSessionAfterAnnouncement);
    for (const { announcementId } of session.EarlyMediaAnnouncementInfoQueue.splice(0)) {
      if (!caller || call.isOver) return;
      const prompt = settings.Announcements?.get(String(announcementId));
      const problem =
        settings.MrfUri === undefined || prompt === undefined
          ? 'the profile has no MrfUri, or no prompt for it'
          : await play(call, caller, `${settings.MrfUri};play=${escaped(prompt)}`, signal);
      if (signal.aborted) break;
      count(problem ? 'AnnouncementFailed' : 'AnnouncementPlayed');
      if (problem) warn(`announcement ${announcementId} is not played: ${problem}`);
      else session.AnnouncementsPlayed.push(announcementId);
    }
    // An announcement in mid-call has parted the two.
    if (!caller || !peer || caller.linked === peer || session.EndSessionAfterAnnouncement !== undefined) return;
    caller.link(peer);
    if (peer.state === 'established') await call.join(caller, peer);
  },
});

/** RFC 3261 §25.1, `paramchar` */
const escaped = (text: string): string => text.replace(/[^\w\-.!~*'()[\]/:&+$]/gu, encodeURIComponent);

/** Resolves when the media server has hung up: to what went wrong, if anything did. */
async function play(call: Call, caller: Leg, to: string, signal: AbortSignal): Promise<string | undefined> {
  const { body, from, rawMsg } = caller.invite;
  const isEarly = caller.state === 'early';
  if (isEarly && !body) return 'the caller has made no offer that early media could answer';
  const mrf = call.createLeg(MRF_LEG, { from, to, body, headers: { 'Content-Type': rawMsg['Content-Type'] } });
  signal.addEventListener('abort', () => mrf.unlink().release());
  if (isEarly) {
    const response = await mrf.resume().response;
    if (response.code >= 300) return `the MRF answered ${response.code}`;
    caller.respond(183, { body: response.body, headers: { 'Content-Type': response.rawMsg['Content-Type'] } });
  } else {
    const { leg, code } = await call.join(caller, mrf);
    if (!leg) return `the MRF or the caller answered ${code}`;
    mrf.unlink();
  }
  await mrf.ended;
  return undefined;
}
