import { Validator, type Schema } from '@cfworker/json-schema';

export type JsonSchema = object | boolean;

/** By media type. */
export type Bodies = Record<string, JsonSchema>;

export interface Parameter {
  name: string;
  in: 'path' | 'query' | 'header';
  required?: boolean;
  schema?: JsonSchema;
}

export interface Operation {
  method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  /** Such as `/pets/{id}`. */
  path: string;
  parameters?: Parameter[];
  body?: { required?: boolean; content: Bodies };
  /** By status, by class such as `2XX`, or `default`. */
  responses: Record<string, Bodies>;
}

export interface RestRequest {
  path?: object;
  query?: object;
  headers?: object;
  body?: unknown;
}

export interface RestResponse {
  status: number;
  body?: unknown;
}

/** For each operation, the types of what goes in and out. */
export type Signatures<Self> = { [Id in keyof Self]: { request: RestRequest; response: RestResponse } };

/** An API, as `slphost openapi` writes it or as you do. A schema refers to `schemas` as `#/$defs/<name>`. */
export interface ApiDescription<Operations> {
  operations: Record<keyof Operations, Operation>;
  schemas?: Record<string, JsonSchema>;
}

/** Why a call has no result. */
export class RestError extends Error {
  override readonly name = 'RestError';
  /** `request` and `response` do not fit the description; `status` is one that it lists only as `default`, or not at all. */
  readonly kind: 'request' | 'response' | 'status';
  readonly status: number | undefined;
  /** Decoded, as far as it could be. */
  readonly body: unknown;

  constructor(kind: RestError['kind'], message: string, status?: number, body?: unknown) {
    super(message);
    this.kind = kind;
    this.status = status;
    this.body = body;
  }
}

export const responseOf = ({ responses }: Operation, status: number): Bodies | undefined =>
  responses[status] ?? responses[`${Math.floor(status / 100)}XX`];

/** Checks values against an API's schemas. */
export class Checker {
  readonly #schemas: Record<string, JsonSchema>;
  readonly #validators = new Map<JsonSchema, Validator>();

  constructor(schemas: Record<string, JsonSchema> = {}) {
    this.#schemas = schemas;
  }

  /** What is wrong with the value, which is called `name`, if anything is. */
  faultOf(name: string, schema: JsonSchema, value: unknown): string | undefined {
    const validator =
      this.#validators.get(schema) ?? new Validator(structured({ $defs: this.#schemas, allOf: [schema] }), '2020-12');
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

  /** The `type` of a schema, through its references. */
  typeOf(schema: JsonSchema | undefined): { type?: unknown; items?: JsonSchema } {
    let found = schema as { $ref?: string } | undefined;
    for (let hops = 0; found?.$ref && hops < 32; hops++)
      found = this.#schemas[found.$ref.slice('#/$defs/'.length)] as typeof found;
    return typeof found === 'object' ? (found as object) : {};
  }
}

/** The validator marks the schemas that it is given, and takes no `undefined`. */
export const structured = (value: unknown): Schema => JSON.parse(JSON.stringify(value)) as Schema;
