import { fastify, type FastifyInstance } from 'fastify';
import { createRegistry, createTenantRegistry } from '../../metrics/registry.ts';
import { ApiCode, systemAnswer } from '../../sandbox/contract/boundary/api.ts';
import type { Caller } from '../access/api-auth.ts';
import type { Port } from '../access/port.ts';
import { BUILT_IN } from '../routing/target.ts';
import { sendAnswer } from './answer.ts';
import { ApiError, deny } from './api-error.ts';
import { ApiThrottle } from './api-throttle.ts';
import { CONSOLE_ROUTES, serveConsole } from './console.ts';
import type { ApiContext } from './context.ts';
import { serveGortc } from './gortc/serve.ts';
import { PluginHttpProxy } from './plugin-http-proxy.ts';
import { serveRoutes } from './routes/serve.ts';
import { isPublic, resolvePath } from './versioned-path.ts';

declare module 'fastify' {
  interface FastifyRequest {
    caller: Caller;
  }
}

/** The HTTP side of the host. */
export function createApiServer(port: Port, context: ApiContext): FastifyInstance {
  const { metrics, gate, config, log, tenants } = context;
  const registry = createRegistry(metrics);
  const proxy = new PluginHttpProxy(context);
  const throttle = new ApiThrottle(tenants);
  const api = fastify({
    serverFactory: (handler) => port.server.on('request', handler),
    frameworkErrors: (_error, _request, reply) => void sendAnswer(reply, systemAnswer(ApiCode.badUri)),
  });

  api.removeAllContentTypeParsers();
  api.addContentTypeParser('*', (_request, _body, done) => done(null));
  api.decorateRequest('caller');
  api.addHook('onRequest', (request, _reply, next) => {
    const excess = port.addressLimit.refusal(request.socket);
    if (!excess && CONSOLE_ROUTES.has(request.routeOptions.url ?? '')) return next();
    const caller = excess ?? gate().identify(request.headers);
    if (
      'status' in caller &&
      (excess || !isPublic(config.current.api.public, request.method, resolvePath(request.url, context)))
    )
      return next(new ApiError(caller.status, caller.text));
    request.caller = 'status' in caller ? { role: 'stranger' } : caller;
    next();
  });
  api.setErrorHandler((error, _request, reply) => {
    const { status, message } = ApiError.from(error, log);
    if (status === 401 || status === 403) metrics.accessRefusals.add('api');
    if (status === 401) reply.header('WWW-Authenticate', 'Bearer');
    if (status === 429) reply.header('Retry-After', 1);
    return reply.code(status).type('application/json').send({ error: message });
  });

  api.get('/metrics', async ({ caller }, reply) => {
    if (caller.role === 'stranger') throw deny(caller);
    const text = await throttle.run(caller, () =>
      (caller.role === 'tenant' ? createTenantRegistry(metrics, caller.tenant) : registry).metrics(),
    );
    return reply.type(registry.contentType).send(text);
  });
  api.get('/healthz', () => 'ok\n');
  api.get('/readyz', (_request, reply) => {
    const reason = context.notReady();
    return reply.code(reason ? 503 : 200).send(`${reason ?? 'ready'}\n`);
  });
  serveConsole(api);
  serveRoutes(api, context, proxy, throttle);

  api.setNotFoundHandler(async (request, reply) => {
    const { url, caller } = request;
    const path = resolvePath(url, context, caller.role === 'tenant' ? caller.tenant : undefined);
    if (!path) return sendAnswer(reply, systemAnswer(ApiCode.badUri));
    if (!BUILT_IN.includes(path.name)) return proxy.serve(request, reply, path);
    return serveGortc({ request, reply, path, context, proxy, throttle });
  });
  return api;
}
