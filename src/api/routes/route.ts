import type { FastifyReply, FastifyRequest } from 'fastify';
import type { z } from 'zod';
import type { Plugin } from '../../plugins/lifecycle/plugin.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { ApiContext } from '../context.ts';

export const PREFIX = '/slphost/v1';

export interface Call<Query, Body> {
  context: ApiContext;
  request: FastifyRequest;
  reply: FastifyReply;
  params: Record<string, string | undefined>;
  query: Query;
  body: Body;
  /** The tenant and the plugin that the path names. Each function throws 404 if there is no such tenant or plugin. */
  tenant: () => Tenant;
  plugin: () => Plugin;
}

/** One route of the management API: all that is needed to serve it, and to describe it in OpenAPI. */
export interface Route<Query = unknown, Body = unknown, Result = unknown> {
  id: string;
  method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  /** The path after `PREFIX`. A route with `:tenant` is open to that tenant's token. */
  path: string;
  summary: string;
  isOperatorsOnly?: boolean;
  query?: z.ZodObject & z.ZodType<Query>;
  body?: z.ZodType<Body>;
  /** For a route that reads its body or writes its answer itself. */
  consumes?: string;
  produces?: string;
  result: z.ZodType<Result>;
  handle(call: Call<Query, Body>): NoInfer<Result | undefined | Promise<Result>>;
}

/** Ties the handler's types to the schemas. */
export const route = <Query, Body, Result>(definition: Route<Query, Body, Result>): Route => definition;
