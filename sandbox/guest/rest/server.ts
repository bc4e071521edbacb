import type { Api, ApiRequest, ApiResult, Task } from '../rtclib/index.ts';
import { Checker, Misfit } from './checker.ts';
import { BodyFormat, type Codecs } from './codecs.ts';
import { GROUPS, responseOf } from './description.ts';
import type { ApiDescription, JsonSchema, Operation, RestRequest, Signatures } from './description.ts';

export interface HandlerContext {
  task: Task;
  req: ApiRequest;
}

/** A status that the description has only as `default`. */
export interface OtherResponse {
  otherStatus: number;
  body?: unknown;
}

type Answer<Response> = (Response | OtherResponse) & { headers?: Record<string, string> };

/** A handler for each operation. Its request has been validated, and its response will be. */
export type RestHandlers<Operations extends Signatures<Operations>> = {
  [Id in keyof Operations]: (
    request: Operations[Id]['request'],
    context: HandlerContext,
  ) => Answer<Operations[Id]['response']> | Promise<Answer<Operations[Id]['response']>>;
};

/** The operations of one API, ready for {@link serveRest}. */
export type RestServer = {
  method: string;
  segments: string[];
  serve: (values: Record<string, string>, context: HandlerContext) => Promise<ApiResult>;
}[];

function answer(status: number, text: string, headers: Record<string, string>): ApiResult {
  return { code: -1, body: text, headers, codes: { [-1]: { status, msg: '' } } };
}

const refusal = (status: number, error: string): ApiResult =>
  answer(status, JSON.stringify({ error }), { 'Content-Type': 'application/json' });

/** Makes a server for one API. `prefix` goes between `/<plugin>/<version>` and each of the API's paths. */
export function createServer<Operations extends Signatures<Operations>>(
  { operations, schemas }: ApiDescription<Operations>,
  handlers: NoInfer<RestHandlers<Operations>>,
  { codecs, prefix = '' }: { codecs?: Codecs; prefix?: string } = {},
): RestServer {
  const checker = new Checker(schemas);
  const format = new BodyFormat(checker, codecs);

  /** Converts a parameter, which is always text on the wire, to the type in its schema. */
  function typed(texts: string[], schema: JsonSchema | undefined): unknown {
    const { type, items } = checker.typeOf(schema);
    const types = [type].flat();
    const text = texts.at(-1) ?? '';
    if (types.includes('array'))
      return (texts.length > 1 ? texts : text.split(',')).map((each) => typed([each], items));
    if (types.includes('boolean') && /^(true|false)$/.test(text)) return text === 'true';
    return (types.includes('integer') || types.includes('number')) && /^-?\d+(\.\d+)?$/.test(text)
      ? Number(text)
      : text;
  }

  function read({ parameters = [], body }: Operation, inPath: Record<string, string>, req: ApiRequest): RestRequest {
    const request = { path: {}, query: {}, headers: {}, body: undefined as unknown };
    for (const parameter of parameters) {
      const { name, in: place, schema } = parameter;
      const single = place === 'path' ? inPath[name] : req.headers[name.toLowerCase()];
      const texts =
        place === 'query'
          ? new URLSearchParams(req.url.replace(/^[^?]*/, '')).getAll(name)
          : single === undefined
            ? []
            : [single];
      const value = texts.length > 0 ? typed(texts, schema) : undefined;
      checker.checkParameter(parameter, value);
      if (value !== undefined) Object.assign(request[GROUPS[place]], { [name]: value });
    }
    if (body && (body.required || req.body !== ''))
      request.body = format.read(body.content, req.headers['content-type'], req.body, true);
    return request;
  }

  return Object.entries<Operation>(operations).map(([id, operation]) => ({
    method: operation.method,
    segments: (prefix + operation.path).split('/').filter(Boolean),
    async serve(inPath, context) {
      let request: RestRequest;
      try {
        request = read(operation, inPath, context.req);
      } catch (error) {
        if (error instanceof Misfit) return refusal(error.isWrongType ? 415 : 400, error.message);
        throw error;
      }
      const response = await handlers[id as keyof Operations](request, context);
      const status = 'status' in response ? response.status : response.otherStatus;
      const content = responseOf(operation, status) ?? operation.responses.default;
      if (!content) throw new TypeError(`${id} has no response ${status}`);
      if (Object.keys(content).length === 0) return answer(status, '', { ...response.headers });
      const { type, text } = format.write(content, response.body);
      return answer(status, text, { ...response.headers, 'Content-Type': type });
    },
  }));
}

/** Makes a plugin's `apiInstance` from one server or more. A path with no parameter wins over one with. */
export function serveRest(...servers: RestServer[]): (task: Task) => Api {
  const parametersIn = ({ segments }: RestServer[number]): number =>
    segments.filter((each) => each.includes('{')).length;
  const routes = servers.flat().sort((a, b) => parametersIn(a) - parametersIn(b));
  return (task) => {
    const handle = (req: ApiRequest): ApiResult | Promise<ApiResult> => {
      const given = req.segments;
      const found = routes.flatMap((route) => {
        const values = match(route.segments, given);
        return values ? { route, values } : [];
      });
      const chosen = found.find(({ route }) => route.method === req.method);
      if (chosen) return chosen.route.serve(chosen.values, { task, req });
      return found.length > 0
        ? refusal(405, 'the path does not take that method')
        : refusal(404, 'there is no such path');
    };
    return { get: handle, post: handle, put: handle, patch: handle, delete: handle };
  };
}

function match(segments: string[], given: string[]): Record<string, string> | undefined {
  const values: Record<string, string> = {};
  const fits = (segment: string, index: number): boolean => {
    const [, before = segment, name, after = ''] = /^([^{]*)\{([^}]+)\}(.*)$/.exec(segment) ?? [];
    const text = given[index] ?? '';
    if (name === undefined) return text === segment;
    values[name] = text.slice(before.length, text.length - after.length);
    return text.length > before.length + after.length && text.startsWith(before) && text.endsWith(after);
  };
  return segments.length === given.length && segments.every(fits) ? values : undefined;
}
