import { z } from 'zod';
import type { Call } from '../../calls/call.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { ApiError } from '../api-error.ts';
import { liveLegsOf, statusOf } from '../call-status.ts';
import type { ApiContext } from '../context.ts';
import { route } from './route.ts';
import { callSchema } from './shapes.ts';

function* callsOf({ registry }: ApiContext, tenant: Tenant): Generator<Call> {
  for (const plugin of registry.plugins) if (plugin.tenant === tenant) yield* plugin.scope.calls.all;
}

const listing = z.strictObject({
  userid: z.string().optional(),
  limit: z.coerce.number().int().min(1).max(10_000).default(1000),
});

export const CALL_ROUTES = [
  route({
    id: 'listCalls',
    method: 'GET',
    path: '/tenants/:tenant/calls',
    summary: "A tenant's calls, with those that have outlived their plugin",
    query: listing,
    result: z.array(callSchema),
    handle: ({ context, tenant, query: { userid, limit } }) =>
      callsOf(context, tenant())
        .filter((call) => liveLegsOf(call).some(({ dialogue: { peer } }) => peer.id === (userid ?? peer.id)))
        .take(limit)
        .map((call) => statusOf(call))
        .toArray(),
  }),
  route({
    id: 'listRegistrations',
    method: 'GET',
    path: '/tenants/:tenant/registrations',
    summary: "A tenant's SIP users and trunks that are registered",
    query: listing,
    result: z.array(z.object({ userid: z.string(), contacts: z.array(z.string()) })),
    handle({ context, tenant: find, query: { userid, limit } }) {
      const tenant = find();
      return context.sip.all
        .filter(
          (endpoint) =>
            endpoint.tenant === tenant && endpoint.bindings.length > 0 && endpoint.id === (userid ?? endpoint.id),
        )
        .slice(0, limit)
        .map(({ id, bindings }) => ({ userid: id, contacts: bindings.map(({ uri }) => uri) }));
    },
  }),
  route({
    id: 'endCall',
    method: 'DELETE',
    path: '/tenants/:tenant/calls/:id',
    summary: 'Ends every leg of a call, whatever its plugin does',
    result: callSchema,
    handle({ context, tenant, params: { id = '' } }) {
      const call = callsOf(context, tenant()).find((each) => each.hasId(id) && liveLegsOf(each).length > 0);
      if (!call) throw new ApiError(404, 'there is no such call');
      const { reporter } = call.table.plugin;
      reporter.line('info', { dialogue: call.legs[0]?.dialogue.id }, 'a call is ended through the API');
      const { legs } = call;
      call.end('released');
      return statusOf(call, legs);
    },
  }),
];
