/**
 * A back-to-back user agent: connects the caller to the user in the Request-URI, or to the next `Router` entry, and
 * relays all that either side sends.
 */
import { onCall, relayRequests } from 'slphost/calls';
import type { Slp, Task } from 'slphost/rtclib';

export function getInstance(task: Task): Slp {
  return onCall(task, (call) => call.bridge({ detach: true }), relayRequests);
}
