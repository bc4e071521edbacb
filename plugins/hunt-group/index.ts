/** Rings the members of the group that was called, in turn or at once, and then its overflow. */
import { onCall } from 'slphost/calls';
import type { Slp, Task } from 'slphost/rtclib';
import { groupAt } from './groups.ts';

export function getInstance(task: Task): Slp {
  return onCall(task, async (call, caller) => {
    const group = groupAt(caller.invite.requestUri);
    if (!group) return call.end(404);
    const { members, inTurn, ringSeconds, overflow } = group;
    const { leg } = await call.bridge({ to: members, inTurn, noAnswerMs: ringSeconds * 1000 });
    if (!leg && overflow) await call.bridge({ to: overflow });
  });
}
