import { jsonCopy, Misfit, type Checker } from './checker.ts';
import type { Bodies } from './description.ts';

/** Turns bodies of one media type into values, and back. Either may throw. */
export interface Codec {
  encode(value: unknown): string;
  decode(text: string): unknown;
}

/** By media type, such as `application/xml`. JSON, text and forms are built in. */
export type Codecs = Record<string, Codec>;

const JSON_CODEC: Codec = { encode: (value) => JSON.stringify(value), decode: (text) => JSON.parse(text) as unknown };
const TEXT_CODEC: Codec = { encode: String, decode: (text) => text };
const FORM_CODEC: Codec = {
  encode: (value) => new URLSearchParams(value as Record<string, string>).toString(),
  decode: (text) => Object.fromEntries(new URLSearchParams(text)),
};

/** Encodes, decodes and validates the bodies of one API. */
export class BodyFormat {
  readonly #checker: Checker;
  readonly #codecs: Codecs;

  constructor(checker: Checker, codecs: Codecs = {}) {
    this.#checker = checker;
    this.#codecs = codecs;
  }

  /** Validates and encodes a body, in the first media type of `content` that has a codec. */
  write(content: Bodies, value: unknown): { type: string; text: string } {
    for (const [type, schema] of Object.entries(content)) {
      const codec = this.#codecFor(type);
      if (!codec) continue;
      const fault =
        value === undefined ? 'the body is missing' : this.#checker.faultOf('body', schema, jsonCopy(value));
      if (fault) throw new Misfit(fault, value);
      return { type: type === '*/*' ? 'application/json' : type, text: codec.encode(value) };
    }
    throw new Misfit(`there is no codec for ${Object.keys(content).join(' or ') || 'a body here'}`);
  }

  /** Decodes and validates a body. If only one media type is described, `Content-Type` is ignored unless `isStrict`. */
  read(content: Bodies, contentType: string | null | undefined, text: string, isStrict = false): unknown {
    const types = Object.keys(content);
    const said = contentType?.split(';', 1).join().trim().toLowerCase();
    const type =
      types.find((each) => each.toLowerCase() === said || each === '*/*') ??
      (types.length === 1 && !(isStrict && said) ? types[0] : undefined);
    const codec = type === undefined ? undefined : this.#codecFor(type);
    if (type === undefined || !codec)
      throw new Misfit(`the body must be ${types.join(' or ')}, with a codec`, undefined, true);
    if (text === '' && codec !== TEXT_CODEC) throw new Misfit('the body is missing');
    let value: unknown;
    try {
      value = codec.decode(text);
    } catch {
      throw new Misfit(`the body is not ${type}`, text);
    }
    const fault = this.#checker.faultOf('body', content[type] ?? true, value);
    if (fault) throw new Misfit(fault, value);
    return value;
  }

  #codecFor(type: string): Codec | undefined {
    if (Object.hasOwn(this.#codecs, type)) return this.#codecs[type];
    if (/[/+]json\b|^\*\/\*$/.test(type)) return JSON_CODEC;
    if (type === 'application/x-www-form-urlencoded') return FORM_CODEC;
    return type.startsWith('text/') && !type.includes('xml') ? TEXT_CODEC : undefined;
  }
}
