import type { Content } from '../../src/sdk/client/index.ts';

/** There is no STUN server to wait for, so candidates come at once or not at all. */
const GATHERING_MS = 2000;

/** The WebRTC side of one call. All candidates go in the description, as a SIP peer expects. */
export class Media {
  readonly remote = new MediaStream();
  local: MediaStream | undefined;
  readonly #connection = new RTCPeerConnection();

  constructor() {
    this.#connection.ontrack = ({ track }) => this.remote.addTrack(track);
  }

  /** Returns why it can only listen, if that is so. */
  async capture(wantsVideo: boolean): Promise<string | undefined> {
    if (!isSecureContext)
      return 'A browser gives its microphone only to a page on localhost or HTTPS, so you can only listen.';
    const get = (video: boolean) => navigator.mediaDevices.getUserMedia({ audio: true, video }).catch(() => undefined);
    const local = (this.local = (wantsVideo ? await get(true) : undefined) ?? (await get(false)));
    if (this.#connection.signalingState === 'closed') this.close();
    else for (const track of local?.getTracks() ?? []) this.#connection.addTrack(track, local as MediaStream);
    return local ? undefined : 'The browser gives no microphone, so you can only listen.';
  }

  offer(wantsVideo: boolean): Promise<Content> {
    return this.#describe(this.#connection.createOffer({ offerToReceiveAudio: true, offerToReceiveVideo: wantsVideo }));
  }

  /** The offer that puts the call on hold, or takes it off hold (RFC 3264 §8.4). */
  hold(isHeld: boolean): Promise<Content> {
    for (const transceiver of this.#connection.getTransceivers())
      transceiver.direction = isHeld ? 'inactive' : 'sendrecv';
    return this.#describe(this.#connection.createOffer());
  }

  /** Takes back an offer that the other party has refused. */
  async withdraw(wasHeld: boolean): Promise<void> {
    await this.#connection.setLocalDescription({ type: 'rollback' });
    for (const transceiver of this.#connection.getTransceivers())
      transceiver.direction = wasHeld ? 'inactive' : 'sendrecv';
  }

  async answer(offer: unknown): Promise<Content> {
    await this.#connection.setRemoteDescription({ type: 'offer', sdp: String(offer) });
    return this.#describe(this.#connection.createAnswer());
  }

  accept(answer: unknown): Promise<void> {
    return this.#connection.setRemoteDescription({ type: 'answer', sdp: String(answer) });
  }

  mute(isMuted: boolean): void {
    for (const track of this.local?.getAudioTracks() ?? []) track.enabled = !isMuted;
  }

  async packetsReceived(): Promise<Partial<Record<string, number>>> {
    const all = [...(await this.#connection.getStats()).values()] as RTCInboundRtpStreamStats[];
    return Object.fromEntries(
      all.filter(({ type }) => type === 'inbound-rtp').map((each) => [each.kind, each.packetsReceived]),
    );
  }

  close(): void {
    for (const track of this.local?.getTracks() ?? []) track.stop();
    this.#connection.close();
  }

  async #describe(making: Promise<RTCSessionDescriptionInit>): Promise<Content> {
    const connection = this.#connection;
    await connection.setLocalDescription(await making);
    await new Promise<void>((resolve) => {
      const check = (): unknown => connection.iceGatheringState === 'complete' && resolve();
      connection.onicegatheringstatechange = check;
      setTimeout(resolve, GATHERING_MS);
      check();
    });
    return { body: connection.localDescription?.sdp, headers: { 'Content-Type': 'sdp' } };
  }
}
