/**
 * A back-to-back user agent: connects the caller to the user in the Request-URI, or to the next `Router` entry, and
 * relays all that either side sends.
 */
import { jsipMsgClone, jsipMsgRes, parseJsipUri, sendMsg, type Jsip, type Slp, type Task } from 'slphost/rtclib';

export function getInstance(task: Task): Slp {
  let caller: string | undefined;
  let callee = '';
  task.termNotify = true;

  return {
    process(msg) {
      // One leg is gone, and finishing the task ends the other.
      if (msg.type === 'TERM') return task.setFinished();
      if (caller === undefined) {
        if (!hasNextHop(msg)) return refuse(msg);
        caller = msg.dialogueId;
        callee = task.newDialogueId();
      }
      // A copy keeps its CSeq, so each response finds its way back with no table here.
      const copy = jsipMsgClone(msg, msg.dialogueId === caller ? callee : caller);
      if (msg.code === 0) copy.router.shift();
      sendMsg(copy);
    },
  };
}

/** The host has checked the Request-URI and the first `Router` entry, but not the second. */
function hasNextHop({ router: [, next] }: Jsip): boolean {
  try {
    if (next !== undefined) parseJsipUri(next);
    return true;
  } catch {
    return false;
  }
}

function refuse(request: Jsip): void {
  const response = jsipMsgRes(request, 400);
  response.setString('Reason', 'Router has an entry that is not a URI');
  sendMsg(response);
}
