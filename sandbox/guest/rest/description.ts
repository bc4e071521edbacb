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

/** For each parameter location (`in`), the field of {@link RestRequest} that holds those parameters. */
export const GROUPS = { path: 'path', query: 'query', header: 'headers' } as const;

export interface RestResponse {
  status: number;
  body?: unknown;
}

/** For each operation, the types of what goes in and out. */
export type Signatures<Self> = { [Id in keyof Self]: { request: RestRequest; response: RestResponse } };

/** Describes an API. `slphost openapi` can generate it. A schema refers to `schemas` as `#/$defs/<name>`. */
export interface ApiDescription<Operations> {
  operations: Record<keyof Operations, Operation>;
  schemas?: Record<string, JsonSchema>;
}

/** Why a call has no result. */
export class RestError extends Error {
  override readonly name = 'RestError';
  /**
   * `request` or `response`: that message does not match the description. `status`: the description lists the
   * response's status only as `default`, or not at all.
   */
  readonly kind: 'request' | 'response' | 'status';
  readonly status: number | undefined;
  /** The body, decoded as far as possible. */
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
