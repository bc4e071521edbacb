import { Validator, type Schema } from '@cfworker/json-schema';
import type { JsonSchema, Parameter } from './description.ts';

/** A request or response does not match the API's description. For a body, `value` is whatever could be decoded. */
export class Misfit extends Error {
  readonly value: unknown;
  readonly isWrongType: boolean;

  constructor(message: string, value?: unknown, isWrongType = false) {
    super(message);
    this.value = value;
    this.isWrongType = isWrongType;
  }
}

/** Checks values against an API's schemas. */
export class Checker {
  readonly #schemas: Record<string, JsonSchema>;
  readonly #validators = new Map<JsonSchema, Validator>();

  constructor(schemas: Record<string, JsonSchema> = {}) {
    this.#schemas = schemas;
  }

  /** Describes what is wrong with the value, or returns `undefined`. The text refers to the value as `name`. */
  faultOf(name: string, schema: JsonSchema, value: unknown): string | undefined {
    const validator =
      this.#validators.get(schema) ?? new Validator(jsonCopy({ $defs: this.#schemas, allOf: [schema] }), '2020-12');
    this.#validators.set(schema, validator);
    const { errors } = validator.validate(value);
    const deepest = errors.reduce<(typeof errors)[number] | undefined>(
      (best, each) => (best && best.instanceLocation.length > each.instanceLocation.length ? best : each),
      undefined,
    );
    return (
      deepest && `${name}${deepest.instanceLocation.slice(1).replaceAll('/', '.')}: ${deepest.error}`.slice(0, 300)
    );
  }

  /** @throws Misfit if the value is wrong, or is required and `undefined`. */
  checkParameter({ name, required, schema }: Parameter, value: unknown): void {
    const fault = value === undefined ? required && `${name} is missing` : this.faultOf(name, schema ?? true, value);
    if (fault) throw new Misfit(fault);
  }

  /** The `type` of a schema, through its references. */
  typeOf(schema: JsonSchema | undefined): { type?: unknown; items?: JsonSchema } {
    let found = schema as { $ref?: string } | undefined;
    for (let hops = 0; found?.$ref && hops < 32; hops++)
      found = this.#schemas[found.$ref.slice('#/$defs/'.length)] as typeof found;
    return typeof found === 'object' ? (found as object) : {};
  }
}

/** The validator needs a JSON copy, because it modifies the schemas that it is given and rejects `undefined`. */
export const jsonCopy = (value: unknown): Schema => JSON.parse(JSON.stringify(value)) as Schema;
