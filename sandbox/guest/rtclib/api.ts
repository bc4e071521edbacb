import type { ApiCall } from '../../contract/boundary/api.ts';
import { bytesOf, textOf } from '../globals/body.ts';
import type { Slp } from './types.ts';

/**
 * The HTTP side of a plugin. Its `index.ts` exports `apiInstance(task): Api`, which is called for each request to
 * `/<name>/v1/<paras>`. The request's task may start dialogues, whose messages go to their `entry` or to `process`.
 * In a plugin with no `getInstance`, `apiInstance` also makes the load task.
 */
export interface Api<Ctx = unknown, Saved = unknown> extends Partial<Slp<Ctx, Saved>> {
  get?: ApiHandler;
  post?: ApiHandler;
  put?: ApiHandler;
  patch?: ApiHandler;
  delete?: ApiHandler;
}

/** `paras` is the path after the version, percent-decoded. A throw, a rejection or a time-out gives code 4. */
export type ApiHandler = (req: ApiRequest, paras: string) => ApiResult | Promise<ApiResult>;

export interface ApiResult {
  /** 0 is success, and -1 sends `body` as plain text. Any other must be in `codes` or in the system's table. */
  code: number;
  headers?: Record<string, string>;
  /** A string replaces `msg`. The keys of an object or a `Map` are lower-cased and added beside `code` and `msg`. */
  body?: string | object | null;
  /** The HTTP status and `msg` for each code of the plugin's own. These win over the system's. */
  codes?: Record<number, { status: number; msg: string }>;
}

/** An HTTP request, which has arrived whole. */
export class ApiRequest {
  /** The HTTP method, in upper case. The `access` plugin gets the method of the request that it is asked to allow. */
  readonly method: string;
  /** The path and the query, as they were sent. */
  readonly url: string;
  /** Such as `v1`. */
  readonly version: string;
  /** The path after the version, split before it is decoded, so that a part may hold a slash. */
  readonly segments: string[];
  /** The query parameters. A repeated name has its last value. */
  readonly query: Readonly<Record<string, string | undefined>>;
  /** By names in lower case. The host's own tokens and the cookies are left out. */
  readonly headers: Readonly<Record<string, string | undefined>>;
  readonly remoteAddress: string;
  /** Whose token the request came with. */
  readonly caller: 'operator' | 'tenant' | 'anonymous';
  readonly #body: ApiCall['body'];

  /** @internal */
  constructor(call: ApiCall, method: string) {
    this.method = method;
    this.url = call.url;
    this.version = call.version;
    this.segments = call.segments;
    this.query = Object.setPrototypeOf(call.query, null) as typeof call.query;
    this.headers = Object.setPrototypeOf(call.headers, null) as typeof call.headers;
    this.remoteAddress = call.remoteAddress;
    this.caller = call.caller;
    this.#body = call.body;
  }

  /** The body as text; `''` if there is none. */
  get body(): string {
    return textOf(this.#body);
  }

  /** @throws SyntaxError if the body is not JSON. */
  json(): unknown {
    return JSON.parse(this.body);
  }

  bytes(): Uint8Array {
    return bytesOf(this.#body);
  }
}
