/**
 * The libraries behind the web globals. Bundled through `require`, each is evaluated only when a plugin first uses it,
 * which keeps a reload quick and an isolate small.
 */
/* eslint-disable @typescript-eslint/no-require-imports */
import type * as Encoding from '@exodus/bytes/encoding-lite.js';
import type * as Chacha from '@noble/ciphers/chacha.js';

interface CloneJson {
  parse(text: string): unknown;
  stringify(value: unknown): string;
}

export const libraries = {
  url: () => require('core-js-pure/stable/url') as unknown,
  urlSearchParams: () => require('core-js-pure/stable/url-search-params') as unknown,
  structuredClone: () => require('core-js-pure/stable/structured-clone') as unknown,
  domException: () => require('core-js-pure/stable/dom-exception') as unknown,
  encoding: () => require('@exodus/bytes/encoding-lite.js') as typeof Encoding,
  chacha: () => require('@noble/ciphers/chacha.js') as typeof Chacha,
  cloneJson: () => require('@ungap/structured-clone/json') as CloneJson,
};
