import { useEffect, useRef, useState } from 'preact/hooks';
import type { Call, CallEnd, Client } from '../../src/sdk/client/index.ts';
import { Media } from './media.ts';

/** The phone's one call, or what became of the last. */
interface Talk {
  state: 'idle' | 'calling' | 'incoming' | 'answering' | 'talking';
  status: string;
  warning?: string | undefined;
  isHeld?: boolean;
  call?: Call;
  media?: Media;
}

const NO_MATCH = 'The other party’s media are not WebRTC';

function farewell({ cause, response }: CallEnd): string {
  if (response) return `Refused: ${response.Code} ${typeof response.Desc === 'string' ? response.Desc : ''}`;
  return { local: 'You hung up', remote: 'They hung up', lost: 'The call was lost', rejected: 'Refused' }[cause];
}

export function useTalk(line: Client) {
  const [talk, setTalk] = useState<Talk>({ state: 'idle', status: 'Ready' });
  const current = useRef(talk);
  const set = (next: Talk): void => setTalk((current.current = next));
  /** A step that finishes after its call has ended changes nothing. */
  const update = (media: Media, change: Partial<Talk>): boolean => {
    const isCurrent = current.current.media === media;
    if (isCurrent) set({ ...current.current, ...change });
    return isCurrent;
  };
  const end = (media: Media, status: string): void => {
    const { call } = current.current;
    media.close();
    if (update(media, { state: 'idle', status, media: undefined, warning: undefined })) call?.hangUp();
  };
  const follow = (call: Call, media: Media): void => {
    void call.ended.then((how) => end(media, farewell(how)));
    call.on('request', (request) => {
      const { Type, Body } = request.message;
      if (Type !== 'INVITE' && Type !== 'UPDATE') return request.respond(200);
      media.answer(Body).then(
        (answer) => request.respond(200, answer),
        () => request.respond(488),
      );
    });
  };

  useEffect(() => {
    const stop = line.on('call', (call) => {
      if (current.current.state !== 'idle') return call.reject(486);
      const media = new Media();
      set({ state: 'incoming', status: `${call.invite.From} is calling`, call, media });
      follow(call, media);
      call.ring();
    });
    return () => {
      stop();
      current.current.media?.close();
    };
  }, [line]);

  async function dial(to: string, slp: string, wantsVideo: boolean): Promise<void> {
    const media = new Media();
    set({ state: 'calling', status: `Calling ${to}…`, media });
    try {
      if (!update(media, { warning: await media.capture(wantsVideo) })) return;
      const offer = await media.offer(wantsVideo);
      if (current.current.media !== media) return;
      const call = line.call(to, { slp: slp || undefined, ...offer });
      update(media, { call });
      follow(call, media);
      call.on('progress', () => update(media, { status: `Ringing ${to}…` }));
      const response = await call.response;
      if (call.state !== 'established') return;
      await media.accept(response?.Body);
      update(media, { state: 'talking', status: `Talking to ${to}` });
    } catch {
      end(media, NO_MATCH);
    }
  }

  async function answer(): Promise<void> {
    const { call, media } = current.current;
    if (!call || !media) return;
    const { From, Body: offer } = call.invite;
    update(media, { state: 'answering' });
    try {
      update(media, { warning: await media.capture(typeof offer !== 'string' || offer.includes('m=video')) });
      // A third-party call brings no offer, and its answer comes in the ACK.
      if (!offer) call.on('ack', ({ Body }) => Body && void media.accept(Body).catch(() => end(media, NO_MATCH)));
      call.answer(await (offer ? media.answer(offer) : media.offer(true)));
      update(media, { state: 'talking', status: `Talking to ${From}` });
    } catch {
      call.reject(488);
      end(media, NO_MATCH);
    }
  }

  async function hold(isHeld: boolean): Promise<void> {
    const { call, media } = current.current;
    if (!call || !media) return;
    try {
      const offer = await media.hold(isHeld);
      const { Code, Body } = await (isHeld ? call.hold(offer) : call.resume(offer));
      await (Code < 300 ? media.accept(Body) : media.withdraw(!isHeld));
      update(media, { isHeld: call.isHeld, warning: Code < 300 ? undefined : `The other party has answered ${Code}` });
    } catch {
      end(media, NO_MATCH);
    }
  }

  async function transfer(to: string): Promise<void> {
    const { call, media, status } = current.current;
    if (!call || !media) return;
    update(media, { status: `Transferring to ${to}…`, warning: undefined });
    const code = await call.transfer(to);
    if (code >= 300) update(media, { status, warning: `The transfer to ${to} has failed: ${code}` });
    else set({ state: 'idle', status: `Transferred to ${to}`, call });
  }

  return { talk, dial, answer, hold, transfer, hangUp: () => talk.media && end(talk.media, 'You hung up') };
}
