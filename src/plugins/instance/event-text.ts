/** Writes events as JSON by hand, so that a peer's text goes into the sandbox as it came, and is not serialised again. */
import type { Event } from '../../../sandbox/contract/boundary/turn.ts';

declare const source: unique symbol;

/** The JSON of a value of this type. */
export type Json<Value> = string & { readonly [source]: Value };

/** A number or a boolean is its own JSON. */
type Field<Value> = Json<Value> | Extract<Value, number | boolean>;

type Fields<Values> = { [Index in keyof Values]: Field<Values[Index]> };

type FieldsOf<Kind extends Event[0]> =
  Extract<Event, [Kind, ...unknown[]]> extends [Kind, ...infer Values] ? Fields<Values> : never;

/** `text` is the value's JSON, if that is at hand. */
export function json<Value>(value: Value, text = JSON.stringify(value)): Json<Value> {
  return text as Json<Value>;
}

/** The compiler checks the fields against {@link Event}. */
export function eventText<Kind extends Event[0]>(kind: Kind, ...fields: FieldsOf<Kind>): string {
  let text = `["${kind}"`;
  for (const field of fields as (string | number | boolean)[]) text += `,${String(field)}`;
  return `${text}]`;
}
