import { SipField } from '../../contract/protocol/sip-fields.ts';
import { splitRouter } from '../../contract/protocol/message.ts';
import { statusPhrase } from '../../contract/protocol/status.ts';
import type { JsipSession, JsipTransaction, JsipType } from './types.ts';

/** A JSIP request or response. Make one with `jsipMsgReq`, `jsipMsgRes` or `jsipMsgClone`. */
export class Jsip {
  /** The method; in a response, that of its request. */
  type: JsipType;

  /** The status of a response; 0 in a request. */
  code: number;

  /**
   * Identifies the dialogue within this plugin, and is never reused for another. If a peer started the dialogue, it is
   * the peer's `DialogueID` with a suffix, because two peers may choose the same `DialogueID`.
   */
  dialogueId: string;

  /** Every header under its name on the wire. Changes made here are sent. */
  readonly rawMsg: Record<string, unknown>;

  /** The user or server at the other end of the dialogue; `''` in a message that the plugin made. */
  userid = '';

  /** The request that this message is or answers. A request that the plugin made has none until it is sent. */
  transaction: JsipTransaction | undefined;

  /** Present in a dialogue that began with INVITE. */
  session: JsipSession | undefined;

  #router: string[] | undefined;

  /** @internal */
  constructor(type: JsipType, code: number, dialogueId: string, rawMsg: Record<string, unknown>) {
    this.type = type;
    this.code = code;
    this.dialogueId = dialogueId;
    this.rawMsg = rawMsg;
  }

  /** `Request-URI`; `''` in a response that has none. */
  get requestUri(): string {
    return this.getString('Request-URI') ?? '';
  }
  set requestUri(uri: string) {
    this.rawMsg['Request-URI'] = uri;
  }

  /** `From`, as the sender wrote it. To know who the sender is, read {@link Jsip.userid}. */
  get from(): string {
    return this.rawMsg.From as string;
  }
  set from(address: string) {
    // Drop a SIP caller's display name and parameters, so that they are not shown with someone else's address.
    for (const name of ['From-Name', SipField.fromParams])
      if (address !== this.from && name in this.rawMsg) this.delHeader(name);
    this.rawMsg.From = address;
  }

  /** `To`. */
  get to(): string {
    return this.rawMsg.To as string;
  }
  set to(address: string) {
    this.rawMsg.To = address;
  }

  /** Pairs a response with its request. */
  get cseq(): number {
    return this.rawMsg.CSeq as number;
  }
  set cseq(cseq: number) {
    this.rawMsg.CSeq = cseq;
  }

  /** The URIs in `Router`. The array is live: `msg.router.shift()` drops the first. */
  get router(): string[] {
    return (this.#router ??= splitRouter(this.rawMsg.Router));
  }
  set router(uris: string[]) {
    this.#router = uris;
  }

  /** A string or any other JSON value; `undefined` if there is none. */
  get body(): unknown {
    return this.rawMsg.Body;
  }
  set body(body: unknown) {
    this.rawMsg.Body = body;
  }

  /** `INVITE` for a request, `INVITE_200` for a response. */
  name(): string {
    return this.code === 0 ? this.type : `${this.type}_${this.code}`;
  }

  /** The name and the main headers, on one line. */
  abstract(): string {
    const target = this.code === 0 ? ` ${this.requestUri}` : '';
    return `${this.name()}${target} From: ${this.from} To: ${this.to} CSeq: ${this.cseq} DialogueID: ${this.dialogueId}`;
  }

  /** The name and the whole message. */
  detail(): string {
    return `${this.name()} ${JSON.stringify(this)}`;
  }

  /** The header's value if it is an integer, else `undefined`. */
  getInt(header: string): number | undefined {
    const value = this.rawMsg[header];
    return Number.isInteger(value) ? (value as number) : undefined;
  }

  /** Sets a header to an integer. */
  setInt(header: string, value: number): void {
    if (!Number.isSafeInteger(value)) throw new TypeError(`setInt: ${header} must be an integer, not ${String(value)}`);
    this.rawMsg[header] = value;
  }

  /** The header's value if it is a string, else `undefined`. */
  getString(header: string): string | undefined {
    if (header === 'Router') this.#storeRouter();
    const value = this.rawMsg[header];
    return typeof value === 'string' ? value : undefined;
  }

  /** Sets a header to a string. */
  setString(header: string, value: string): void {
    if (header === 'Router') this.#router = undefined;
    this.rawMsg[header] = value;
  }

  /** Removes a header, if the message has it. */
  delHeader(header: string): void {
    if (header === 'Router') this.#router = undefined;
    Reflect.deleteProperty(this.rawMsg, header);
  }

  /** A shallow copy of the headers, as they would be sent. */
  toJSON(): Record<string, unknown> {
    this.#storeRouter();
    const headers = { ...this.rawMsg };
    headers.DialogueID = this.dialogueId;
    if (this.code === 0) {
      headers.Type = this.type;
    } else {
      if (headers.Code !== this.code || headers.Desc === undefined) headers.Desc = statusPhrase(this.code);
      headers.Type = 'RESPONSE';
      headers.Code = this.code;
    }
    return headers;
  }

  /** @internal Like {@link toJSON}, but returns `rawMsg` itself if that already agrees with the message's fields. */
  toSend(): Record<string, unknown> {
    const { Type, Code, Desc, DialogueID } = this.rawMsg;
    const isInStep =
      this.code === 0 ? Type === this.type : Type === 'RESPONSE' && Code === this.code && Desc !== undefined;
    if (!isInStep || DialogueID !== this.dialogueId) return this.toJSON();
    this.#storeRouter();
    return this.rawMsg;
  }

  #storeRouter(): void {
    if (this.#router?.length) this.rawMsg.Router = this.#router.join(', ');
    // Assign `undefined`, because `delete` would make the object slow to copy and to serialise.
    else if (this.#router && this.rawMsg.Router !== undefined) this.rawMsg.Router = undefined;
  }
}
