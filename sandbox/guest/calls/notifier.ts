/** The notifier's side of a subscription (RFC 6665 §4.2). */
import {
  jsipMsgReq,
  jsipMsgRes,
  keepSubscription,
  sendMsg,
  type Handler,
  type Jsip,
  type Task,
} from '../rtclib/index.ts';
import { Deferred } from './deferred.ts';
import { fill, type Content } from './media.ts';

/** No subscription is granted for longer. Its watcher refreshes it. */
const LONGEST_SECONDS = 3600;

/** One watcher. It answers refreshes by itself, and sends the latest state again for each. */
export class Subscription {
  /** The first SUBSCRIBE. */
  readonly request: Jsip;
  isOver = false;
  readonly #ended = new Deferred<void>();
  #state: Content | undefined;
  #expiresAt = 0;

  /** @internal */
  constructor(request: Jsip) {
    this.request = request;
  }

  /** Resolves however it ends: by either side, by expiry, or with the watcher's connection. */
  get ended(): PromiseLike<void> {
    return this.#ended;
  }

  /** Sends the watcher a new state. The first call accepts the subscription. */
  notify(state: Content = {}): void {
    const isFirst = !this.#state;
    if (this.isOver) return;
    this.#state = state;
    if (isFirst) this.#accept(this.request);
    else this.#send();
  }

  /** Ends an accepted subscription. `reason` tells the watcher whether to try again (RFC 6665 §4.1.3). */
  end(reason = 'noresource'): void {
    if (this.#state && !this.isOver) this.#send(reason);
    this.refuse();
  }

  /** Refuses a subscription that has not been accepted. */
  refuse(code = 403): void {
    if (!this.#state && !this.isOver) sendMsg(jsipMsgRes(this.request, code));
    if (!this.#state) this.#close();
  }

  /** @internal */
  receive(message: Jsip): void {
    if (message.type === 'TERM') return this.#close();
    if (message.code !== 0) return;
    if (message.type !== 'SUBSCRIBE') sendMsg(jsipMsgRes(message, 405));
    else if (this.#state && !this.isOver) this.#accept(message);
    else sendMsg(jsipMsgRes(message, this.isOver ? 481 : 500));
  }

  #accept(subscribe: Jsip): void {
    const seconds = Math.min(Math.ceil(Number(subscribe.rawMsg.Expire ?? Infinity)), LONGEST_SECONDS);
    this.#expiresAt = Date.now() + seconds * 1000;
    sendMsg(fill(jsipMsgRes(subscribe, 200), { headers: { Expire: seconds } }));
    this.#send(seconds === 0 ? 'timeout' : undefined);
  }

  #send(reason?: string): void {
    const { from, to, dialogueId, rawMsg } = this.request;
    const seconds = Math.max(Math.round((this.#expiresAt - Date.now()) / 1000), 1);
    const state = reason === undefined ? `active;expires=${seconds}` : `terminated;reason=${reason}`;
    const notify = fill(jsipMsgReq('NOTIFY', from, to, from, dialogueId), this.#state);
    sendMsg(fill(notify, { headers: { Event: rawMsg.Event, 'Subscription-State': state } }));
    if (reason !== undefined) this.#close();
  }

  #close(): void {
    this.isOver = true;
    this.#ended.settle();
  }
}

/**
 * Makes the SLP for one task. If the task's dialogue is a SUBSCRIBE for one of the `events`, `logic` runs once. If it
 * ends without having called `notify`, the watcher gets 403. Other packages get 489, and other requests 405.
 */
export function onSubscribe(
  task: Task,
  events: string | readonly string[],
  logic: (subscription: Subscription) => unknown,
): { process: Handler } {
  let subscription: Subscription | undefined;
  return {
    process(message) {
      if (subscription) return subscription.receive(message);
      if (message.code !== 0 || message.type === 'TERM') return undefined;
      if (message.type !== 'SUBSCRIBE') return sendMsg(jsipMsgRes(message, 405));
      const served = [events].flat();
      const event = message.getString('Event')?.split(';', 1).join().trim() ?? '';
      if (!served.includes(event))
        return sendMsg(fill(jsipMsgRes(message, 489), { headers: { 'Allow-Events': served.join(', ') } }));
      task.termNotify = true;
      keepSubscription(message.dialogueId);
      const made = (subscription = new Subscription(message));
      return Promise.resolve(logic(made)).then(() => made.refuse());
    },
  };
}
