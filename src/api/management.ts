import type { FastifyInstance } from 'fastify';
import { mayManage } from '../access/api-auth.ts';
import type { Log } from '../log/log.ts';
import type { LogBook } from '../log/log-book.ts';
import type { Tenants } from '../tenants/tenants.ts';
import { ApiError, deny } from './api-error.ts';

export interface Managed {
  log: Log;
  logBook: LogBook;
  tenants: Tenants;
}

export function serveManagement(api: FastifyInstance, { logBook, tenants }: Managed): void {
  api.get('/slphost/v1/plugins', ({ caller }) => {
    if (caller.role !== 'operator' && caller.role !== 'tenant') throw deny(caller);
    const plugins = tenants.all.flatMap(({ name, plugins }) => (mayManage(caller, name) ? [...plugins.values()] : []));
    return plugins.map((plugin) => ({ tenant: plugin.tenant.name, name: plugin.name, state: plugin.reading().state }));
  });

  api.get('/slphost/v1/logs', ({ caller }, reply) => {
    if (caller.role !== 'operator' && caller.role !== 'tenant') throw deny(caller);
    const entries = logBook.recent(({ tenant }) => mayManage(caller, tenant ?? ''));
    return reply.type('application/x-ndjson').send(entries.map(({ line }) => line).join(''));
  });

  api.post<{ Params: { tenant: string; name: string } }>(
    '/slphost/v1/tenants/:tenant/plugins/:name/release',
    async ({ caller, params }) => {
      if (caller.role !== 'operator') throw deny(caller);
      const plugin = tenants.get(params.tenant)?.plugins.get(params.name);
      if (!plugin) throw new ApiError(404, 'there is no such plugin');
      await plugin.release();
      return { state: plugin.reading().state };
    },
  );
}
