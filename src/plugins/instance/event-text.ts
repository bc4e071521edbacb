/** Builds events' JSON by concatenation, so that a peer's text enters the sandbox without being serialised again. */
import type { Event } from '../../../sandbox/contract/boundary/turn.ts';

declare const source: unique symbol;

/** The JSON of a value of this type. */
export type Json<Value> = string & { readonly [source]: Value };

/** A number or a boolean is its own JSON. */
type Field<Value> = Json<Value> | Extract<Value, number | boolean>;

type Fields<Values> = { [Index in keyof Values]: Field<Values[Index]> };

type FieldsOf<Kind extends Event[0]> =
  Extract<Event, [Kind, ...unknown[]]> extends [Kind, ...infer Values] ? Fields<Values> : never;

/** Pass the value's JSON as `text` if it is already available. */
export function json<Value>(value: Value, text = JSON.stringify(value)): Json<Value> {
  return text as Json<Value>;
}

/** The compiler checks the fields against {@link Event}. */
export function eventText<Kind extends Event[0]>(kind: Kind, ...fields: FieldsOf<Kind>): string {
  let text = `["${kind}"`;
  for (const field of fields as (string | number | boolean)[]) text += `,${String(field)}`;
  return `${text}]`;
}
