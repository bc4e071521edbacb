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

/** Where a {@link RestRequest} has the parameters of each place. */
export const GROUPS = { path: 'path', query: 'query', header: 'headers' } as const;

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
