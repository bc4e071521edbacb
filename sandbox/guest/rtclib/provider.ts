/** What JAIN SLEE's SIP provider offers an application. It works alike whether the peers speak SIP or JSIP. */
import { runtime } from '../runtime/current-runtime.ts';
import type { Jsip } from './jsip.ts';
import { jsipMsgClone, jsipMsgReq, jsipMsgRes, sendMsg } from './messages.ts';
import { parseSipAddress } from './sip.ts';
import type { Handler, JsipType, Task } from './types.ts';

/** A body, and headers, for a message that is being made. */
export interface MessageContent {
  body?: unknown;
  headers?: Record<string, unknown>;
}

/** A dialogue that a task is to start. */
export interface NewDialogue {
  readonly dialogueId: string;
  /**
   * Makes a request for `sendMsg`, either new or as a copy of another dialogue's. The first one sent starts the
   * dialogue.
   */
  createRequest(model: JsipType | Jsip, content?: MessageContent): Jsip;
}

/** Each address is a URI, or `"Name" <uri>`. */
export type NewDialogueOptions = { from: string; to: string } | { like: Jsip; useSameCallId?: boolean };

/**
 * Prepares a dialogue between two addresses, or between those of an incoming request. With `useSameCallId`, a SIP peer
 * sees the `Call-ID` of that request's dialogue. Its messages go to `entry`, or else to `process`.
 */
export function getNewDialogue(task: Task, options: NewDialogueOptions, entry?: Handler): NewDialogue {
  const like = 'like' in options ? options.like : undefined;
  const { from, to } = 'like' in options ? options.like : options;
  const target = like?.requestUri ?? (to.includes('<') ? parseSipAddress(to).uri : to);
  const headers = {
    'From-Name': like?.getString('From-Name'),
    'SIP:Call-ID': 'like' in options && options.useSameCallId ? callIdOf(options.like) : undefined,
  };
  const dialogueId = task.newDialogueId(entry);
  return {
    dialogueId,
    createRequest(model, content) {
      const isCopy = typeof model !== 'string';
      const request = isCopy ? jsipMsgClone(model, dialogueId) : jsipMsgReq(model, target, from, to, dialogueId);
      // Drop the first `Router` entry, which routed the original request to us.
      if (isCopy) request.router.shift();
      if (!like) request.requestUri = target;
      request.from = from;
      request.to = to;
      return withContent(withContent(request, { headers }), content);
    },
  };
}

/** Makes a response to `request`: from a code, or as a copy of another dialogue's response. */
export function createResponse(request: Jsip, model: number | Jsip, content?: MessageContent): Jsip {
  const response = jsipMsgRes(request, typeof model === 'number' ? model : model.code);
  if (typeof model !== 'number') {
    const { From, To, CSeq } = response.rawMsg;
    Object.assign(response.rawMsg, jsipMsgClone(model, request.dialogueId).rawMsg, { From, To, CSeq });
  }
  return withContent(response, content);
}

/**
 * Sends a copy of a fork's response as a response to `invite`, in a separate early dialogue, and returns that
 * dialogue's id. All responses of one fork get the same id. See {@link Task.forkNotify}.
 *
 * @throws TypeError if `invite` did not start a call that has yet to be answered.
 */
export function forwardForkedResponse(invite: Jsip, response: Jsip): string {
  const copy = createResponse(invite, response);
  copy.dialogueId = runtime().dialogues.forkFor(invite.dialogueId, response.dialogueId);
  sendMsg(copy);
  return copy.dialogueId;
}

/**
 * For a plugin that has `export const handlesCancel = true`. Returns whether the CANCEL matches an open INVITE.
 *
 * | | `isProxy` false | `isProxy` true |
 * | --- | --- | --- |
 * | it matches | 200 to the CANCEL, 487 to the INVITE | 200 to the CANCEL. Cancel your branches; relay their response |
 * | it does not | 481 to the CANCEL | nothing. Send a copy on a new dialogue, and pass on its response |
 *
 * @throws TypeError if the message is not a CANCEL, or the plugin leaves those to the stack.
 */
export function acceptCancel(cancel: Jsip, isProxy = false): boolean {
  if (cancel.name() !== 'CANCEL') throw new TypeError(`acceptCancel needs a CANCEL, not ${cancel.name()}`);
  if (!runtime().lifecycle.handlesCancel)
    throw new TypeError(
      'acceptCancel: the stack has answered it, since the plugin does not export handlesCancel = true',
    );
  const inviteCseq = cancel.getInt('RelatedID');
  const isMatch = inviteCseq !== undefined;
  if (isMatch || !isProxy) sendMsg(jsipMsgRes(cancel, isMatch ? 200 : 481));
  if (isMatch && !isProxy) {
    const terminated = jsipMsgRes(cancel, 487);
    terminated.type = 'INVITE';
    terminated.cseq = inviteCseq;
    terminated.transaction = undefined;
    sendMsg(terminated);
  }
  return isMatch;
}

/**
 * The id of a dialogue that a peer started is the peer's `Call-ID` or `DialogueID` plus a suffix, which is removed
 * here.
 */
const callIdOf = ({ dialogueId, rawMsg }: Jsip): unknown => rawMsg['Call-ID'] ?? dialogueId.replace(/~\d+(#\d+)?$/, '');

function withContent(message: Jsip, { body, headers = {} }: MessageContent = {}): Jsip {
  if (body !== undefined) message.body = body;
  for (const [name, value] of Object.entries(headers)) {
    if (typeof value === 'string') message.setString(name, value);
    else if (value !== undefined) message.rawMsg[name] = value;
  }
  return message;
}
