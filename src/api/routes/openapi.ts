import { z } from 'zod';
import { PACKAGE } from '../../base/package.ts';
import { PREFIX, type Route } from './route.ts';

const errorSchema = z.object({ error: z.string() });

function schemaOf(schema: z.ZodType, io: 'input' | 'output'): z.core.JSONSchema.BaseSchema {
  const json = z.toJSONSchema(schema, { io });
  delete json.$schema;
  return json;
}

const content = (type: string, schema: object) => ({ content: { [type]: { schema } } });

function operationOf({ id, path, summary, isOperatorsOnly, query, body, consumes, produces, result }: Route): object {
  const { properties = {}, required = [] } = query ? schemaOf(query, 'input') : {};
  const inPath = [...path.matchAll(/:(\w+)/g)].map(([, name]) => ({
    name,
    in: 'path',
    required: true,
    schema: { type: 'string' },
  }));
  const inQuery = Object.entries(properties).map(([name, schema]) => ({
    name,
    in: 'query',
    required: required.includes(name),
    schema,
  }));
  return {
    operationId: id,
    summary,
    description: isOperatorsOnly ? "Needs the operator's token." : "A tenant's token reaches that tenant alone.",
    parameters: [...inPath, ...inQuery],
    requestBody: consumes
      ? { required: true, ...content(consumes, {}) }
      : body && content('application/json', schemaOf(body, 'input')),
    responses: {
      200: { description: 'Success', ...content(produces ?? 'application/json', schemaOf(result, 'output')) },
      default: { description: 'What is wrong', ...content('application/json', schemaOf(errorSchema, 'output')) },
    },
  };
}

/** The OpenAPI document, made from the routes themselves. */
export function describe(routes: Route[]): Record<string, unknown> {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes)
    (paths[PREFIX + route.path.replace(/:(\w+)/g, '{$1}')] ??= {})[route.method.toLowerCase()] = operationOf(route);
  return {
    openapi: '3.1.0',
    info: { title: 'slphost management API', version: PACKAGE.version },
    security: [{ token: [] }],
    components: { securitySchemes: { token: { type: 'http', scheme: 'bearer' } } },
    paths,
  };
}
