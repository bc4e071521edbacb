import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { z } from 'zod';
import { decodeText } from '../../../sandbox/platform/text.ts';
import { mayManage } from '../../access/api-auth.ts';
import { PACKAGE } from '../../base/package.ts';
import { sendAnswer } from '../answer.ts';
import { ApiError, deny } from '../api-error.ts';
import type { ApiThrottle } from '../api-throttle.ts';
import { readBody } from '../body.ts';
import type { ApiContext } from '../context.ts';
import type { PluginHttpProxy } from '../plugin-http-proxy.ts';
import { readPath } from '../versioned-path.ts';
import { CALL_ROUTES } from './calls.ts';
import { logRoutes } from './logs.ts';
import { describe } from './openapi.ts';
import { pluginRoutes } from './plugins.ts';
import { PREFIX, route, type Call, type Route } from './route.ts';
import { clusterSchema, hostSchema, reloadSchema, trunkSchema } from './shapes.ts';
import { TRACE_ROUTES } from './traces.ts';

const MAX_JSON_BYTES = 4096;

export function serveRoutes(
  api: FastifyInstance,
  context: ApiContext,
  proxy: PluginHttpProxy,
  throttle: ApiThrottle,
): void {
  const routes: Route[] = [
    ...pluginRoutes(),
    ...CALL_ROUTES,
    ...TRACE_ROUTES,
    ...logRoutes(),
    route({
      id: 'getHost',
      method: 'GET',
      path: '/host',
      summary: 'Where clients connect, and the tenants that the token reaches',
      result: hostSchema,
      handle: ({ context: { urls, tenants, cluster, metrics }, request: { caller } }) => ({
        version: PACKAGE.version,
        rtc: urls.rtc,
        isOperator: caller.role === 'operator',
        isClustered: cluster !== undefined,
        hasTrunks: metrics.trunks().some(({ tenant }) => mayManage(caller, tenant)),
        tenants: tenants.all
          .filter(({ name }) => mayManage(caller, name))
          .map(({ name, quota: { sessions }, settings: { homeDomain, auth, limits } }) => {
            return { name, domain: homeDomain, needsToken: Boolean(auth.jwt), sessions, traceRate: limits.traceRate };
          }),
      }),
    }),
    route({
      id: 'getCluster',
      method: 'GET',
      path: '/cluster',
      summary: 'The nodes of its cluster, as this one sees them',
      isOperatorsOnly: true,
      result: clusterSchema,
      handle({ context: { cluster } }) {
        if (!cluster) throw new ApiError(404, 'this host is in no cluster');
        const { isConnected, trouble, nodes } = cluster.reading();
        return { isConnected, trouble, nodes };
      },
    }),
    route({
      id: 'listTrunks',
      method: 'GET',
      path: '/trunks',
      summary: 'The state of the trunks that the token reaches, as this node sees them',
      result: z.array(trunkSchema),
      handle: ({ context, request }) =>
        context.metrics.trunks().filter(({ tenant }) => mayManage(request.caller, tenant)),
    }),
    route({
      id: 'reload',
      method: 'POST',
      path: '/reload',
      summary: "Reads this host's configuration and plugins again, and says whether it took the configuration",
      isOperatorsOnly: true,
      result: reloadSchema,
      handle: ({ context }) => context.reload(),
    }),
    route({
      id: 'getCaller',
      method: 'GET',
      path: '/caller',
      summary: 'Whose the token is',
      result: z.object({ role: z.string(), tenant: z.string().optional() }),
      handle: ({ request }) => request.caller,
    }),
    route({
      id: 'getOpenApi',
      method: 'GET',
      path: '/openapi.json',
      summary: 'This document',
      result: z.looseObject({}),
      handle: () => describe(routes),
    }),
  ];

  async function serve(each: Route, request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> {
    const { caller } = request;
    const params = request.params as Call<unknown, unknown>['params'];
    const owner = params.tenant ?? (caller.role === 'tenant' ? caller.tenant : '');
    if (each.isOperatorsOnly ? caller.role !== 'operator' : !mayManage(caller, owner)) throw deny(caller);
    // Fastify's router also matches a path that is spelt with escapes, which the `access` plugin would not recognise.
    const path = readPath(request.url);
    if (path?.name !== 'slphost') throw new ApiError(404, `write ${PREFIX} without escapes`);
    const denial = await proxy.screen(request, path);
    if (denial) return sendAnswer(reply, denial);

    const tenant = () => context.tenants.get(params.tenant ?? '') ?? missing('tenant');
    const plugin = () => context.plugins.of(tenant()).get(params.name ?? '') ?? missing('plugin');
    const query = each.query && checked(each.query, request.query);
    const body = each.body && checked(each.body, await readJson(request));
    const call = { context, request, reply, params, query, body, tenant, plugin };
    const text =
      each.method === 'GET'
        ? await throttle.run(caller, () => JSON.stringify(each.handle(call)))
        : JSON.stringify(await each.handle(call));
    return each.produces ? reply : reply.type('application/json').send(text);
  }

  for (const each of routes) {
    const handler = (request: FastifyRequest, reply: FastifyReply) => serve(each, request, reply);
    api.route({ method: each.method, url: PREFIX + each.path, exposeHeadRoute: false, handler });
  }
}

function missing(what: string): never {
  throw new ApiError(404, `there is no such ${what}`);
}

async function readJson(request: FastifyRequest): Promise<unknown> {
  const bytes = await readBody(request, MAX_JSON_BYTES);
  if (!bytes) throw new ApiError(413, `the body is larger than ${MAX_JSON_BYTES} bytes`);
  try {
    return JSON.parse(decodeText(bytes).trim() || '{}');
  } catch {
    throw new ApiError(400, 'the body is not JSON');
  }
}

function checked(schema: z.ZodType, value: unknown): unknown {
  const { data, error } = schema.safeParse(value);
  if (!error) return data;
  const [issue] = error.issues;
  throw new ApiError(400, [...(issue?.path ?? []), issue?.message].map(String).join(': '));
}
