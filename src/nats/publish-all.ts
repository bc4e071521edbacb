import { createInbox, type NatsConnection } from '@nats-io/transport-node';
import { REQUEST_MS } from './dial.ts';

const NO_RESPONDERS = 503;

/**
 * Resolves when JetStream has acknowledged every message. All share one inbox and one timer, which takes a fraction of the
 * CPU of a request for each.
 */
export function publishAll(nats: NatsConnection, messages: [subject: string, content: Uint8Array][]): Promise<void> {
  if (messages.length === 0) return Promise.resolve();
  const { promise, resolve, reject } = Promise.withResolvers<undefined>();
  const reply = createInbox();
  let left = messages.length;
  const acks = nats.subscribe(reply, {
    callback(error, ack) {
      const text = error ? '' : ack.string();
      if (error) reject(error);
      else if (ack.headers?.code === NO_RESPONDERS) reject(new Error('JetStream does not answer'));
      else if (text.includes('"error"')) reject(new Error(/"description":"(.*?)"/.exec(text)?.[1] ?? text));
      else if (--left === 0) resolve(undefined);
    },
  });
  const timer = setTimeout(() => reject(new Error('timeout')), REQUEST_MS);
  try {
    for (const [subject, content] of messages) nats.publish(subject, content, { reply });
  } catch (error) {
    reject(error);
  }
  return promise.finally(() => {
    clearTimeout(timer);
    acks.unsubscribe();
  });
}
