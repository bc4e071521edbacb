import { fastify, type FastifyInstance } from 'fastify';
import { createRegistry, createTenantRegistry } from '../../metrics/registry.ts';
import type { Sources } from '../../metrics/stats.ts';
import type { ApiGate, Caller } from '../access/api-auth.ts';
import type { Port } from '../transport/port.ts';
import { ApiError, deny } from './api-error.ts';
import { serveManagement, type Managed } from './management.ts';

declare module 'fastify' {
  interface FastifyRequest {
    caller: Caller;
  }
}

export interface ApiSources extends Managed {
  port: Port;
  metrics: Sources;
  gate: () => ApiGate;
  /** Why the host should not be sent new calls, if it should not. */
  notReady: () => string | undefined;
}

/** The HTTP side of the host. */
export function createApiServer(sources: ApiSources): FastifyInstance {
  const { port, metrics, gate, notReady } = sources;
  const registry = createRegistry(metrics);
  const api = fastify({ serverFactory: (handler) => port.server.on('request', handler) });

  api.decorateRequest('caller');
  api.addHook('onRequest', (request, _reply, next) => {
    const caller = port.addressLimit.refusal(request.socket) ?? gate().identify(request.headers);
    if ('status' in caller) return next(new ApiError(caller.status, caller.text));
    request.caller = caller;
    next();
  });
  api.setErrorHandler((error, _request, reply) => {
    const { status, message } = ApiError.from(error, sources.log);
    if (status === 401 || status === 403) metrics.accessRefusals.add('api');
    if (status === 401) reply.header('WWW-Authenticate', 'Bearer');
    return reply.code(status).send({ error: message });
  });

  api.get('/metrics', async ({ caller }, reply) => {
    if (caller.role === 'stranger') throw deny(caller);
    const visible = caller.role === 'tenant' ? createTenantRegistry(metrics, caller.tenant) : registry;
    return reply.type(visible.contentType).send(await visible.metrics());
  });
  api.get('/healthz', () => 'ok\n');
  api.get('/readyz', (_request, reply) => {
    const reason = notReady();
    return reply.code(reason ? 503 : 200).send(`${reason ?? 'ready'}\n`);
  });
  serveManagement(api, sources);
  return api;
}
