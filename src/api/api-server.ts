import { fastify, type FastifyInstance } from 'fastify';
import type { Registry } from 'prom-client';

export interface ApiSources {
  metrics: Registry;
  /** Why the host should not be sent new calls, if it should not. */
  notReady: () => string | undefined;
}

const REQUEST_MS = 30_000;

/** The HTTP side of the host. */
export function createApiServer({ metrics, notReady }: ApiSources): FastifyInstance {
  const api = fastify({ requestTimeout: REQUEST_MS, forceCloseConnections: true });
  api.get('/metrics', async (_request, reply) => reply.type(metrics.contentType).send(await metrics.metrics()));
  api.get('/healthz', () => 'ok\n');
  api.get('/readyz', (_request, reply) => {
    const reason = notReady();
    return reply.code(reason ? 503 : 200).send(`${reason ?? 'ready'}\n`);
  });
  return api;
}
