import { Checker, Misfit } from './checker.ts';
import { BodyFormat, type Codecs } from './codecs.ts';
import { GROUPS, responseOf, RestError } from './description.ts';
import type { ApiDescription, Operation, RestRequest, RestResponse, Signatures } from './description.ts';

export interface CallOptions {
  /** The URL to which each operation's path is appended. */
  baseUrl?: string;
  headers?: Record<string, string>;
  signal?: AbortSignal;
}

/**
 * Has a method for each operation. A method resolves to a response that the description lists, and otherwise rejects.
 */
export type RestClient<Operations extends Signatures<Operations>> = {
  [Id in keyof Operations]: (
    request: Operations[Id]['request'],
    options?: CallOptions,
  ) => Promise<Operations[Id]['response'] & { headers: Headers }>;
};

/** Makes a client that goes through `fetch`. `defaults` hold for each call that does not say otherwise. */
export function createClient<Operations extends Signatures<Operations>>(
  { operations, schemas }: ApiDescription<Operations>,
  defaults: CallOptions & { codecs?: Codecs } = {},
): RestClient<Operations> {
  const checker = new Checker(schemas);
  const format = new BodyFormat(checker, defaults.codecs);

  function prepare(operation: Operation, request: RestRequest, headers: Headers): { target: string; body?: string } {
    let { path } = operation;
    const query: string[] = [];
    for (const parameter of operation.parameters ?? []) {
      const { name, in: place } = parameter;
      const value = (request[GROUPS[place]] as Record<string, unknown> | undefined)?.[name];
      checker.checkParameter(parameter, value);
      const texts = value === undefined ? [] : [value].flat().map(String);
      if (place === 'query')
        query.push(...texts.map((text) => `${encodeURIComponent(name)}=${encodeURIComponent(text)}`));
      else if (place === 'header') for (const text of texts) headers.append(name, text);
      // The URL parser would resolve `.` and `..` in a path, even if they were escaped.
      else if (/^\.{0,2}$/.test(texts.join())) throw new Misfit(`${name} cannot be empty, . or ..`);
      else path = path.replaceAll(`{${name}}`, () => texts.map(encodeURIComponent).join());
    }
    const target = query.length > 0 ? `${path}?${query.join('&')}` : path;
    if (!operation.body || (request.body === undefined && !operation.body.required)) return { target };
    const { type, text } = format.write(operation.body.content, request.body);
    headers.set('content-type', type);
    return { target, body: text };
  }

  async function call(
    id: string,
    operation: Operation,
    request: RestRequest,
    options: CallOptions,
  ): Promise<RestResponse> {
    const { baseUrl, signal } = { ...defaults, ...options };
    const headers = new Headers({ ...defaults.headers, ...options.headers });
    let status: number | undefined;
    try {
      if (baseUrl === undefined) throw new Misfit('there is no baseUrl');
      const { target, body } = prepare(operation, request, headers);
      const response = await fetch(baseUrl.replace(/\/+$/, '') + target, {
        method: operation.method,
        headers,
        body,
        signal,
      });
      const text = await response.text();
      const listed = responseOf(operation, (status = response.status));
      const content = listed ?? operation.responses.default ?? {};
      const read = (): unknown =>
        Object.keys(content).length > 0 ? format.read(content, response.headers.get('content-type'), text) : undefined;
      if (listed || (response.ok && isDefaultOnly(operation)))
        return Object.assign({ status, body: read() }, { headers: response.headers });
      throw new RestError('status', `${id}: the server answered ${status}`, status, orElse(read, text));
    } catch (error) {
      if (!(error instanceof Misfit)) throw error;
      throw new RestError(
        status === undefined ? 'request' : 'response',
        `${id}: ${error.message}`,
        status,
        error.value,
      );
    }
  }

  const methods = Object.entries<Operation>(operations).map(([id, operation]) => [
    id,
    (request: RestRequest = {}, options: CallOptions = {}) => call(id, operation, request, options),
  ]);
  return Object.fromEntries(methods) as RestClient<Operations>;
}

const isDefaultOnly = ({ responses }: Operation): boolean =>
  Object.keys(responses).every((status) => status === 'default');

function orElse(read: () => unknown, text: string): unknown {
  try {
    return read() ?? text;
  } catch {
    return text;
  }
}
