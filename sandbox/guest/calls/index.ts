/** `slphost/calls`: call control by legs, with async and await. It is built on `slphost/rtclib` alone. */
import { jsipMsgRes, sendMsg, type Handler, type Jsip, type Task } from '../rtclib/index.ts';
import { Bridge } from './bridge.ts';
import { Call } from './call.ts';
import type { Leg } from './leg.ts';

export type { BridgeOptions, Outcome } from './bridge.ts';
export { Call, type LegOptions } from './call.ts';
export type { Leg, LegState, RequestMethod } from './leg.ts';
export type { Content } from './media.ts';
export { relayRequests, type Outgoing } from './relay.ts';

const refuse: Handler = (msg) => msg.code === 0 && sendMsg(jsipMsgRes(msg, 405));

/**
 * Makes the SLP for one task. If its dialogue is a call, `logic` runs once, with the incoming leg as `caller`. When the
 * logic has ended and the caller is neither answered nor being connected, it gets the last failure, or 480.
 *
 * `otherwise` makes the handler for a dialogue that is not a call. Without it, those get 405.
 */
export function onCall(
  task: Task,
  logic: (call: Call, caller: Leg) => unknown,
  otherwise?: (task: Task) => Handler,
): { process: Handler } {
  let caller: Leg | undefined;
  let other: Handler | undefined;

  function begin(invite: Jsip): unknown {
    const call = new Call(task);
    const result = logic(call, (caller = call.accept(invite)));
    if (result instanceof Bridge || typeof result !== 'object' || !result || !('then' in result))
      return call.logicDone();
    return Promise.resolve(result).then(
      () => call.logicDone(),
      (error: unknown) => {
        if (!call.isOver || error !== call.signal.reason) throw error;
      },
    );
  }

  return {
    process(msg) {
      if (msg.type === 'TERM') return;
      if (caller) return caller.call.receive(caller, msg);
      return msg.type === 'INVITE' && !other ? begin(msg) : (other ??= otherwise?.(task) ?? refuse)(msg);
    },
  };
}
