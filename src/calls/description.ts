import { weightOf } from '../dialogue/weight.ts';
import type { Tenant } from '../tenants/tenant.ts';

/** A description is compacted once this many newer ones have been made. Short calls have ended by then. */
const RECENT = 1024;
const MAX_CODEC_LISTS = 64;
const MAX_CODEC_LIST_LENGTH = 8192;
/** Two or more lines in a row that say what a device can do, and so are the same in all of its calls. */
const CODEC_LIST = /((?:^a=(?:rtpmap|fmtp|rtcp-fb|extmap):.*\r?\n){2,200})/m;

/** A message, as far as it has a description. */
export type Described = Partial<Record<'Body' | 'Content-Type', unknown>>;

/** A session description, and its `Content-Type`. Its text never changes, so the two legs of a call can share one. */
export class Description {
  body: unknown;
  readonly type: unknown;
  #holders = 0;

  constructor({ Body, 'Content-Type': type }: Described) {
    this.body = Body;
    this.type = type;
  }

  /** Counts it against the tenant once, however many legs hold it. Returns nothing if the tenant has no room for it. */
  hold(tenant: Tenant): this | undefined {
    if (this.#holders === 0 && !tenant.quota.holdCallBytes(this.#weight)) return void (this.body = undefined);
    this.#holders++;
    return this;
  }

  release({ quota }: Tenant): void {
    if (--this.#holders > 0) return;
    quota.callBytes -= this.#weight;
    // The pool may still refer to this object.
    this.body = undefined;
  }

  /** JSON would flatten a compacted body, which would then share no memory. So JSON gets a copy. */
  snapshot(): Described {
    const { body, type } = this;
    return { Body: typeof body === 'string' ? ` ${body}`.slice(1) : body, 'Content-Type': type };
  }

  get #weight(): number {
    return weightOf(this.body) + weightOf(this.type);
  }
}

/** Makes the descriptions of one plugin's calls. Those that are held for long share their lists of codecs in memory. */
export class DescriptionPool {
  readonly #recent: Description[] = [];
  readonly #codecLists = new Map<string, string>();
  #next = 0;

  create(message: Described): Description {
    const description = new Description(message);
    const oldest = this.#recent[this.#next];
    if (typeof oldest?.body === 'string') oldest.body = this.#compacted(oldest.body);
    this.#recent[this.#next] = description;
    this.#next = (this.#next + 1) % RECENT;
    return description;
  }

  /** The same text. V8 keeps a concatenation as references to its parts, until something reads it. */
  #compacted(sdp: string): string {
    const parts = sdp.split(CODEC_LIST);
    if (parts.length === 1) return sdp;
    return parts.reduce((text, part, index) => text + (index % 2 === 1 ? this.#shared(part) : copyOf(part)), '');
  }

  #shared(codecList: string): string {
    const known = this.#codecLists.get(codecList);
    if (known !== undefined) return known;
    const copy = copyOf(codecList);
    if (this.#codecLists.size === MAX_CODEC_LISTS) this.#codecLists.clear();
    if (copy.length <= MAX_CODEC_LIST_LENGTH) this.#codecLists.set(copy, copy);
    return copy;
  }
}

/** A slice would keep the whole original in memory. */
const copyOf = (slice: string): string => (slice === '' ? '' : structuredClone(slice));
