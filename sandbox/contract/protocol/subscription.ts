import type { Message } from './message.ts';

/** RFC 6665 §8.2.3 */
export function readSubscriptionState({ 'Subscription-State': header }: Message): {
  isTerminated: boolean;
  seconds: number | undefined;
} {
  const text = typeof header === 'string' ? header : '';
  const seconds = /;\s*expires\s*=\s*(\d{1,10})/i.exec(text)?.[1];
  return { isTerminated: /^\s*terminated/i.test(text), seconds: seconds === undefined ? undefined : Number(seconds) };
}
