import { z } from 'zod';
import { LOAD_TASK } from '../../../sandbox/contract/boundary/turn.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { PluginInstance } from '../../plugins/instance/plugin-instance.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { ApiError } from '../api-error.ts';
import type { ApiContext } from '../context.ts';
import { route } from './route.ts';
import { callSchema, type CallStatus } from './shapes.ts';

interface Call {
  id: string;
  instance: PluginInstance;
  legs: Dialogue[];
}

/**
 * A call is the sessions of one task. The load task may place many, so each of its sessions counts as one. A call is
 * found if one of its legs is wanted, and the rest of the table is looked through only for the legs of those found.
 */
function callsOf(
  { registry }: ApiContext,
  tenant: Tenant,
  limit: number,
  isWanted: (instance: PluginInstance, key: number, leg: Dialogue) => boolean,
): Call[] {
  const found: Call[] = [];
  for (const instance of registry.plugins.flatMap((plugin) => (plugin.tenant === tenant ? plugin.instances : []))) {
    const calls = new Map<number, Dialogue[]>();
    const eachLeg = (visit: (key: number, leg: Dialogue) => unknown): void => {
      for (const [handle, { dialogue, task }] of instance.handles.all) {
        const isUp = dialogue.session && dialogue.session.state !== 'ended';
        if (isUp && visit(task === LOAD_TASK ? handle : task, dialogue) === false) return;
      }
    };
    eachLeg((key, leg) => found.length + calls.size < limit && (!isWanted(instance, key, leg) || calls.set(key, [])));
    if (calls.size > 0) eachLeg((key, leg) => calls.get(key)?.push(leg));
    for (const [key, legs] of calls) found.push({ id: `${instance.prefix}.${key}`, instance, legs });
  }
  return found;
}

function describe({ id, instance, legs }: Call): CallStatus {
  return {
    id,
    slp: instance.scope.name,
    version: instance.version.number,
    legs: legs.map(({ peer, id, session }) => ({ userid: peer.id, dialogue: id, state: session?.state ?? 'ended' })),
  };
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
    summary: "The calls that a tenant's plugins have now",
    query: listing,
    result: z.array(callSchema),
    handle: ({ context, tenant, query: { userid, limit } }) =>
      callsOf(context, tenant(), limit, (_version, _key, { peer }) => peer.id === (userid ?? peer.id)).map(describe),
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
      const [prefix, number] = id.split('.');
      const [call] = callsOf(
        context,
        tenant(),
        1,
        (instance, key) => instance.prefix === prefix && String(key) === number,
      );
      if (!call) throw new ApiError(404, 'there is no such call');
      for (const leg of call.legs) leg.cutOff();
      call.instance.scope.reporter.line('info', { dialogue: call.legs[0]?.id }, 'a call is ended through the API');
      return describe(call);
    },
  }),
];
