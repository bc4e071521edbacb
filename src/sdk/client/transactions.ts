import type { Message, Request, Response } from '../../../sandbox/contract/protocol/message.ts';
import { refusalOf } from '../../../sandbox/contract/protocol/status.ts';
import type { Clock } from '../../base/clock.ts';
import type { Link } from './link.ts';

const keyOf = ({ DialogueID, CSeq }: Message): string => `${CSeq} ${DialogueID}`;

/** The client's requests that wait for a final response. If the peer sends none, a local 408 or 503 takes its place. */
export class Transactions {
  readonly #link: Link;
  readonly #clock: Pick<Clock, 'after'>;
  readonly #open = new Map<string, { request: Request; receive: (response: Response, isFromPeer?: boolean) => void }>();

  constructor(link: Link, clock: Pick<Clock, 'after'>) {
    this.#link = link;
    this.#clock = clock;
  }

  /**
   * `timeoutMs` counts from the last response. `heard` is called at once with each response, and whether the peer sent
   * it.
   */
  start(
    request: Request,
    timeoutMs: number,
    heard?: (response: Response, isFromPeer: boolean) => void,
  ): Promise<Response> {
    return new Promise((resolve) => {
      if (!this.#link.send(request)) {
        const refusal = refusalOf(request, { code: 503, reason: 'The client is not connected' });
        queueMicrotask(() => heard?.(refusal, false));
        return resolve(refusal);
      }
      const wait = () => this.#clock.after(timeoutMs, () => receive(refusalOf(request, { code: 408 })));
      let timer = wait();
      const receive = (response: Response, isFromPeer = false): void => {
        timer.cancel();
        if (response.Code < 200) {
          timer = wait();
        } else {
          this.#open.delete(keyOf(request));
          this.#link.withdraw(request);
          resolve(response);
        }
        heard?.(response, isFromPeer);
      };
      this.#open.set(keyOf(request), { request, receive });
    });
  }

  receive(response: Response): void {
    this.#open.get(keyOf(response))?.receive(response, true);
  }

  failAll(reason: string): void {
    for (const { request, receive } of [...this.#open.values()]) receive(refusalOf(request, { code: 503, reason }));
  }
}
