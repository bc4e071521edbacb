import { compile } from 'json-schema-to-typescript';
import { format } from 'prettier';
import type { Bodies, Description, Operation } from './document.ts';

const STYLE = { printWidth: 120, singleQuote: true };

/** The schema of an object with these properties and no others. Properties that are `undefined` are left out. */
function record(properties: Record<string, unknown>, required = Object.keys(properties)): object {
  const present = Object.entries(properties).filter(([, schema]) => schema !== undefined);
  return { type: 'object', properties: Object.fromEntries(present), required, additionalProperties: false };
}

function bodySchema(content: Bodies): unknown {
  const schemas = [...new Map(Object.values(content).map((schema) => [JSON.stringify(schema), schema])).values()];
  const typed = schemas.map((schema) => (JSON.stringify(schema) === '{}' ? { tsType: 'unknown' } : schema));
  return typed.length > 1 ? { anyOf: typed } : typed[0];
}

function signature({ parameters = [], body, responses }: Operation): object {
  const groups = Object.entries({ path: 'path', query: 'query', headers: 'header' }).flatMap(([key, place]) => {
    const own = parameters.filter((parameter) => parameter.in === place);
    const required = own.flatMap((parameter) => (parameter.required ? parameter.name : []));
    const schema = record(Object.fromEntries(own.map(({ name, schema }) => [name, schema])), required);
    return own.length > 0 ? { key, schema, isRequired: required.length > 0 } : [];
  });
  const parts = [
    ...groups,
    ...(body ? [{ key: 'body', schema: bodySchema(body.content), isRequired: body.required }] : []),
  ];
  const request = record(
    Object.fromEntries(parts.map(({ key, schema }) => [key, schema])),
    parts.flatMap(({ key, isRequired }) => (isRequired ? key : [])),
  );
  const all = Object.entries(responses);
  const listed = all.length === 1 ? all : all.filter(([status]) => status !== 'default');
  const outcomes = listed.map(([status, content]) =>
    record({
      status: /^\d+$/.test(status) ? { const: Number(status) } : { type: 'number' },
      body: bodySchema(content),
    }),
  );
  return record({
    request: parts.length > 0 ? request : { tsType: 'Record<string, never>' },
    response: outcomes.length > 0 ? { anyOf: outcomes } : record({ status: { type: 'number' } }),
  });
}

/** The module for a plugin to import. `source` is the name of the document's file. */
export async function generate({ title, operations, schemas }: Description, source: string): Promise<string> {
  const signatures = Object.entries(operations).map(([id, operation]) => [id, signature(operation)] as const);
  const root = { ...record(Object.fromEntries(signatures)), $defs: schemas };
  const types = await compile(structuredClone(root), 'ApiOperations', {
    bannerComment: '',
    format: false,
    additionalProperties: false,
    ignoreMinAndMaxItems: true,
    $refOptions: { resolve: { external: false } },
  });
  const description = JSON.stringify({ operations, schemas }, (key, value: unknown) =>
    key === 'description' && typeof value === 'string' ? undefined : value,
  );
  const text = `// ${`${title}. Written by slphost openapi from ${source}: change that, and not this.`.replace(/\s+/g, ' ')}
    import * as rest from 'slphost/rest';

    ${types}

    const description: rest.ApiDescription<ApiOperations> = ${description};

    export const createClient = (options?: Parameters<typeof rest.createClient>[1]) => rest.createClient(description, options);

    export const createServer = (handlers: rest.RestHandlers<ApiOperations>, options?: Parameters<typeof rest.createServer>[2]) =>
      rest.createServer(description, handlers, options);
  `;
  return format(text, { ...STYLE, parser: 'typescript' });
}
