/** A user agent as plain data, and the user agent that is made from that. */
import type { Request, Response } from '../../../../sandbox/contract/protocol/message.ts';
import { CSEQ_MARGIN } from '../../../base/snapshots.ts';
import type { Bytes } from '../syntax/message.ts';
import type { IncomingRequest } from '../transaction/incoming-request.ts';
import { restoreHop, snapshotOfHop, type HopSnapshot } from '../transport/hop-snapshot.ts';
import { ALLOW } from './capabilities.ts';
import type { SipDialogue } from './dialogue.ts';
import { OfferAnswer, type OfferAnswerSnapshot } from './offer-answer.ts';
import type { SessionTimerSnapshot } from './session-timer.ts';
import type { SipEndpoint } from './sip-endpoint.ts';
import { SipUserAgent } from './user-agent.ts';

export interface AgentSnapshot
  extends
    Pick<
      SipUserAgent,
      'callId' | 'tag' | 'ownsCallId' | 'lastCseq' | 'contact' | 'allowsUpdate' | 'needsTls' | 'isSubscription'
    >,
    Omit<SipDialogue, 'fork' | 'hop' | 'media'> {
  /** Left out if it is the host's usual one. */
  allow: Bytes | undefined;
  hop: HopSnapshot;
  media: OfferAnswerSnapshot;
  timer: SessionTimerSnapshot;
}

/** Returns `undefined` until the user agent has its one dialogue. */
export function snapshotOfAgent(agent: SipUserAgent): AgentSnapshot | undefined {
  const [dialogue] = agent.dialogues;
  if (!dialogue || !(agent.isConfirmed || agent.isSubscription)) return undefined;
  return {
    callId: agent.callId,
    tag: agent.tag,
    ownsCallId: agent.ownsCallId,
    lastCseq: agent.lastCseq,
    contact: agent.contact,
    allow: agent.allow === ALLOW ? undefined : agent.allow,
    allowsUpdate: agent.allowsUpdate,
    needsTls: agent.needsTls,
    isSubscription: agent.isSubscription,
    localTag: dialogue.localTag,
    remoteTag: dialogue.remoteTag,
    local: dialogue.local,
    remote: dialogue.remote,
    target: dialogue.target,
    routes: dialogue.routes,
    remoteCseq: dialogue.remoteCseq,
    hop: snapshotOfHop(dialogue.hop),
    media: dialogue.media.snapshot(),
    timer: agent.sessionTimer.snapshot(),
  };
}

export class RestoredUserAgent extends SipUserAgent {
  readonly ownsCallId: boolean;
  /** Whether the peer sends its requests to another address than this host's, and has not been told of ours yet. */
  #hasMoved: boolean;

  constructor(endpoint: SipEndpoint, id: string, snapshot: AgentSnapshot) {
    const { callId, tag, lastCseq, localTag, remoteTag, local, remote, target, routes, remoteCseq } = snapshot;
    super(endpoint, id, callId, undefined, lastCseq + CSEQ_MARGIN, tag);
    const hop = restoreHop(snapshot.hop, this.context.transactions.transports);
    const media = new OfferAnswer(this);
    const dialogue = { fork: 1, localTag, remoteTag, local, remote, target, routes, remoteCseq, hop, media };
    this.ownsCallId = snapshot.ownsCallId;
    this.allow = snapshot.allow ?? ALLOW;
    this.allowsUpdate = snapshot.allowsUpdate;
    this.needsTls = snapshot.needsTls;
    this.isSubscription = snapshot.isSubscription;
    this.keep(local.length + remote.length + target.length + routes.join().length);
    media.restore(snapshot.media);
    this.confirm(dialogue);
    this.sessionTimer.restore(snapshot.timer);
    this.#hasMoved = this.contact !== snapshot.contact;
  }

  /**
   * The host checks a restored call with an UPDATE, whose `Contact` also gives the peer our new address. A peer that knows
   * no UPDATE is checked with OPTIONS, and needs a re-INVITE for the address.
   */
  override send(message: Request | Response): void {
    super.send(message);
    if (message.Type !== 'OPTIONS' || !this.#hasMoved || this.isSubscription) return;
    this.#hasMoved = false;
    this.sessionTimer.retry(0);
  }

  receivePrack(prack: IncomingRequest): void {
    prack.refuse({ code: 481 });
  }

  takeOwedPrack(): undefined {
    return undefined;
  }
}
