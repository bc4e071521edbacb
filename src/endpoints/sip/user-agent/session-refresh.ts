/** The user agent's own refreshes of a session (RFC 4028 §7.4, §10), and what follows from their answers. */
import { hasBody, type Request, type Response } from '../../../../sandbox/contract/protocol/message.ts';
import { isSameMedia } from '../../../../sandbox/contract/protocol/sdp.ts';
import type { Timer } from '../../../base/clock.ts';
import { bodyOf } from '../mapping/body.ts';
import { toText } from '../syntax/message.ts';
import { header, NO_CONTENT, type Content } from '../syntax/write.ts';
import type { SipDialogue } from './dialogue.ts';
import type { Result } from './retrying-request.ts';
import type { Timed } from './session-timer.ts';
import type { SipUserAgent } from './user-agent.ts';

/** A refresh that was refused is tried again after this long, and then at doubling intervals. */
const FIRST_RETRY_MS = 4000;
/** How often the far party is told of a change that it refuses, or answers with a change of its own. */
const MAX_REPORTS = 4;

export class SessionRefresh implements Timed {
  readonly #agent: SipUserAgent;
  #refusals = 0;
  /** The re-INVITE by which the stack is told that the peer's description has changed. */
  #report: Request | undefined;
  #reports = 0;
  #retry: Timer | undefined;
  /** The far party's answer to that, if it is new to the peer. The next refresh offers it. */
  #wanted: Content | undefined;

  constructor(agent: SipUserAgent) {
    this.#agent = agent;
  }

  get #dialogue(): SipDialogue {
    return this.#agent.dialogues[0] as SipDialogue;
  }

  /** RFC 3261 §14.1 */
  get #glarePauseMs(): number {
    return this.#agent.ownsCallId ? 2100 + Math.random() * 1900 : Math.random() * 2000;
  }

  refresh(): void {
    const { sessionTimer, allowsUpdate, uac, handle } = this.#agent;
    const { local, remote } = this.#dialogue.media;
    if (uac.hasOpenOffer || handle?.hasPendingInvite) return sessionTimer.retry(this.#glarePauseMs);
    // With no SDP of ours we use UPDATE, since an INVITE without an offer would oblige us to answer the peer's.
    const isUpdate = !this.#wanted && (allowsUpdate === true || local.body === '');
    sessionTimer.awaitRefresh();
    uac.request(
      this.#dialogue,
      isUpdate ? 'UPDATE' : 'INVITE',
      isUpdate ? NO_CONTENT : (this.#wanted ?? local),
      0,
      (result) => {
        if (result.code >= 300) return this.#refused(result, isUpdate);
        if (result.code < 200) return;
        this.#refusals = 0;
        this.#wanted = undefined;
        // The answer to an unchanged offer may differ (RFC 3264 §8).
        if (isSameMedia(remote, this.#dialogue.media.remote)) this.#reports = 0;
        else this.#reportChange();
      },
    );
  }

  expire(): void {
    const { endpoint, handle } = this.#agent;
    if (handle) endpoint.timedOut('jsip.sessionTimer', 'a call ends, since its session has not been refreshed');
    handle?.expire();
  }

  /** An exchange between the two parties has made ours needless. */
  supersede(): void {
    this.#retry?.cancel();
    this.#wanted = undefined;
  }

  /** Returns `false` for a response of the stack's that is for the peer. */
  takes(response: Response): boolean {
    const report = this.#report;
    if (report?.CSeq !== response.CSeq) return false;
    if (response.Code < 200) return true;
    this.#report = undefined;
    // The stack must not be called back while it sends.
    queueMicrotask(() => this.#agent.isClosed || this.#reported(report, response));
    return true;
  }

  #refused({ code, response }: Result, wasUpdate: boolean): void {
    const agent = this.#agent;
    if (code === 481) return agent.handle?.expire();
    if (code === 408 || (!response && code !== 403)) return this.expire();
    const wasUnknown = wasUpdate && (code === 405 || code === 501) && this.#dialogue.media.local.body !== '';
    const asked = response?.headers.number('Retry-After');
    const backoff = asked === undefined ? FIRST_RETRY_MS * 2 ** this.#refusals++ : Math.max(asked, 1) * 1000;
    agent.sessionTimer.retry(wasUnknown ? 0 : code === 491 ? this.#glarePauseMs : backoff);
  }

  /** To the stack and the plugin it is a re-INVITE from the peer. */
  #reportChange(): void {
    const agent = this.#agent;
    if (this.#reports++ >= MAX_REPORTS)
      return agent.endpoint.warn('media', 'the ends of a call do not agree on its media');
    const { media } = this.#dialogue;
    this.#report = {
      ...agent.requestFromPeer('INVITE', this.#dialogue),
      'Content-Type': 'sdp',
      Body: toText(media.remote),
    };
    agent.pass(this.#report);
  }

  #reported({ CSeq }: Request, response: Response): void {
    const agent = this.#agent;
    agent.pass({ ...agent.requestFromPeer('ACK', this.#dialogue), RelatedID: CSeq });
    if (response.Code >= 300)
      this.#retry = agent.context.clock.after(this.#glarePauseMs, () => agent.isClosed || this.#reportChange());
    const answer = response.Code < 300 && hasBody(response) ? bodyOf(response) : undefined;
    if (!answer || this.#dialogue.media.accepts(answer.body)) return;
    this.#wanted = { lines: header('Content-Type', answer.type), body: answer.body };
    agent.sessionTimer.retry(0);
  }
}
