import type { Request } from '../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';
import { responseTo, statusPhrase } from '../../sandbox/contract/protocol/status.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import { Subscription, type Notification } from '../dialogue/subscription.ts';

const SUBSCRIPTION_SECONDS = 600;

const isUnwanted = ({ 'Refer-Sub': wanted }: Request): boolean => typeof wanted === 'string' && /^false/i.test(wanted);

/** The subscription that a REFER implies (RFC 3515 §2.4.4), by which the transferor hears how the transfer goes. */
export class ReferProgress {
  readonly #dialogue: Dialogue;
  readonly #subscription: Subscription | undefined;
  #code = 0;

  /** For the response to a REFER. Its sender may have asked for no NOTIFY (RFC 4488). */
  static headersFor(refer: Request): object {
    return isUnwanted(refer) ? { 'Refer-Sub': 'false' } : {};
  }

  constructor(dialogue: Dialogue, refer: Request) {
    const id = Number(refer[SipField.referId] ?? refer.CSeq);
    this.#dialogue = dialogue;
    if (!isUnwanted(refer))
      this.#subscription = new Subscription(dialogue, 'notifier', { ...refer, Event: `refer;id=${id}` });
    this.#subscription?.grant(SUBSCRIPTION_SECONDS);
    this.report(100);
  }

  /** A final status ends the subscription. */
  report(code: number): void {
    if (code === this.#code) return;
    this.#code = code;
    if (code < 200) this.#subscription?.notify(this.#read);
    else this.#subscription?.end('noresource', this.#read());
  }

  refresh(subscribe: Request): void {
    const subscription = this.#subscription;
    this.#dialogue.send(responseTo(subscribe, subscription?.isOver === false ? 200 : 481));
    if (subscribe.Expire === 0) subscription?.end('timeout', this.#read());
    else subscription?.notify(this.#read);
  }

  readonly #read = (): Notification => ({
    'Content-Type': 'message/sipfrag;version=2.0',
    Body: `SIP/2.0 ${this.#code} ${statusPhrase(this.#code)}\r\n`,
  });
}
