/**
 * A back-to-back user agent: connects the caller to the user in the Request-URI, or to the next `Router` entry, and
 * relays all that either side sends.
 */
import { onCall, relayRequests } from 'slphost/calls';
import type { Slp, Task } from 'slphost/rtclib';

/** A voicemail server lights a phone's lamp with a NOTIFY that nobody has subscribed to. */
export const handlesNotify = true;

export function getInstance(task: Task): Slp {
  return onCall(task, (call) => call.bridge({ detach: true }), relayRequests);
}
