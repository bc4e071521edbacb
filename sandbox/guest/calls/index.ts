/** `slphost/calls`: call control by legs, with async and await. It is built on `slphost/rtclib` alone. */
import { jsipMsgRes, sendMsg, type CallRecord, type Handler, type Slp, type Task } from '../rtclib/index.ts';
import { Bridge } from './bridge.ts';
import { Call } from './call.ts';
import type { Leg } from './leg.ts';

export type { BridgeOptions, Outcome } from './bridge.ts';
export { Call, type LegOptions } from './call.ts';
export type { Leg, LegState, RequestMethod } from './leg.ts';
export type { Content } from './media.ts';
export { onSubscribe, type Subscription } from './notifier.ts';
export { relayRequests, type Outgoing } from './relay.ts';

const refuse: Handler = (msg) => msg.code === 0 && sendMsg(jsipMsgRes(msg, 405));

export interface CallOptions<Saved = unknown> {
  /** Makes the handler for a dialogue that is not a call. Without it, those get 405. */
  otherwise?: (task: Task) => Handler;
  /**
   * With `"onFailure": "keep"`: the logic for a call that has outlived its instance. `saved` is the last value given to
   * `call.save`, and `record` is the call's record. If the call has ended meanwhile, `call.isOver` is set.
   */
  onResume?: (call: Call, saved: Saved | undefined, record: CallRecord | undefined) => unknown;
}

/**
 * Makes the SLP for one task. If the task's dialogue is a call, `logic` runs once, with the incoming leg as `caller`.
 * If the logic ends while the caller is neither answered nor being connected, the caller gets the last failure, or 480.
 *
 * Passing a function as `options` is short for `{ otherwise }`.
 */
export function onCall<Saved = unknown>(
  task: Task,
  logic: (call: Call, caller: Leg) => unknown,
  options?: CallOptions<Saved> | ((task: Task) => Handler),
): Pick<Slp, 'resume'> & { process: Handler } {
  const { otherwise, onResume } = typeof options === 'function' ? { otherwise: options } : (options ?? {});
  let call: Call | undefined;
  let other: Handler | undefined;
  /** Only the handler of a subscription is told of its dialogue's end. */
  let subscribed: Handler | undefined;

  const handler: Handler = (msg) => {
    if (msg.type === 'TERM') return subscribed?.(msg);
    if (call) return call.dispatch(msg);
    if (msg.type !== 'INVITE' || other) {
      other ??= otherwise?.(task) ?? refuse;
      if (msg.type === 'SUBSCRIBE' && other !== refuse && msg.rawMsg.Event !== undefined) subscribed = other;
      return other(msg);
    }
    call = begin(task, handler);
    return conclude(call, logic(call, call.accept(msg)));
  };

  if (!onResume) return { process: handler };
  return {
    process: handler,
    resume(resumed) {
      call = begin(task, handler);
      const saved = call.restore(resumed) as Saved | undefined;
      call.legEnded();
      return conclude(call, onResume(call, saved, resumed.legs[0].record ?? resumed.legs[1].record));
    },
  };
}

function begin(task: Task, handler: Handler): Call {
  const call = new Call(task);
  call.handler = handler;
  call.logicBegun();
  return call;
}

/** Tells the call when its logic has ended. `result` is what the logic returned, which may be a promise. */
function conclude(call: Call, result: unknown): unknown {
  if (result instanceof Bridge || typeof result !== 'object' || !result || !('then' in result)) return call.logicDone();
  return Promise.resolve(result).then(
    () => call.logicDone(),
    (error: unknown) => {
      if (!call.isOver || error !== call.signal.reason) throw error;
    },
  );
}
