import { useEffect, useRef, useState } from 'preact/hooks';
import type { Client } from '../../src/sdk/client/index.ts';
import { queryOf } from '../api.ts';
import { count } from '../format.ts';
import { Form, Input, Select } from '../parts.tsx';
import type { Media } from './media.ts';
import { useTalk } from './talk.ts';

export function CallPanel({
  line,
  slps,
  other,
  onRinging,
}: {
  line: Client;
  slps: string[];
  other: string;
  onRinging: (news: string | undefined) => void;
}) {
  const { talk, dial, answer, hold, transfer, hangUp } = useTalk(line);
  const [to, setTo] = useState(other);
  const [chosen, choose] = useState<string>();
  const [kind, setKind] = useState('video');
  const [target, setTarget] = useState('');
  const { state, status, warning, isHeld, call, media } = talk;
  const slp = chosen ?? (slps.includes('b2bua') ? 'b2bua' : '');
  const panel = useRef<HTMLDivElement>(null);
  // The control that had the keyboard has just gone. Answering is left to a deliberate key.
  useEffect(() => {
    const target = state === 'idle' ? 'input' : '.danger';
    if (state !== 'incoming' && document.activeElement === document.body)
      panel.current?.querySelector<HTMLElement>(target)?.focus();
    onRinging(state === 'incoming' ? status : undefined);
    return () => onRinging(undefined);
  }, [state]);
  return (
    <div class="card panel" ref={panel}>
      <h2>Call</h2>
      {state === 'idle' && (
        <Form submit={() => void dial(to.trim(), slp, kind === 'video')}>
          <Input label="To" value={to} set={setTo} required />
          <Select label="Through" value={slp} set={choose} options={[['', 'The default SLP'], ...slps]} />
          <Select
            label="Media"
            value={kind}
            set={setKind}
            options={[
              ['video', 'Audio and video'],
              ['audio', 'Audio'],
            ]}
          />
          <button class="primary">Call</button>
        </Form>
      )}
      <div class="row status">
        <span role="status">{status}</span>
        {state === 'incoming' && (
          <button class="primary" onClick={() => void answer()}>
            Answer
          </button>
        )}
        {state === 'talking' && <button onClick={() => void hold(!isHeld)}>{isHeld ? 'Resume' : 'Hold'}</button>}
        {state !== 'idle' && (
          <button class="danger" onClick={hangUp}>
            {state === 'incoming' ? 'Decline' : 'Hang up'}
          </button>
        )}
        {call && <a href={`#/calls?${queryOf({ search: call.invite.DialogueID })}`}>Find its ladder</a>}
      </div>
      {warning && <p class="faint">{warning}</p>}
      {state === 'talking' && (
        <Form submit={() => void transfer(target.trim())}>
          <Input label="Transfer to" value={target} set={setTarget} required />
          <button>Transfer</button>
        </Form>
      )}
      {state === 'talking' && media && <Screen media={media} />}
    </div>
  );
}

function Screen({ media }: { media: Media }) {
  const [packets, setPackets] = useState<Partial<Record<string, number>>>({});
  const [isMuted, setMuted] = useState(false);
  useEffect(() => media.mute(isMuted), [media, isMuted]);
  useEffect(() => {
    const timer = setInterval(() => void media.packetsReceived().then(setPackets), 500);
    return () => clearInterval(timer);
  }, [media]);
  const showing = (stream: MediaStream | undefined) => (video: HTMLVideoElement | null) => {
    if (video && stream && video.srcObject !== stream) video.srcObject = stream;
  };
  return (
    <>
      <div class={packets.video ? 'screen' : 'screen dark'}>
        <video ref={showing(media.remote)} aria-label="The other party" autoplay playsInline />
        <video ref={showing(media.local)} aria-label="You" class="own" autoplay playsInline muted />
      </div>
      <div class="row status">
        <span class="faint">
          Packets received: {count(packets.audio ?? 0)} audio, {count(packets.video ?? 0)} video
        </span>
        <button onClick={() => setMuted(!isMuted)}>{isMuted ? 'Unmute' : 'Mute'}</button>
      </div>
    </>
  );
}
