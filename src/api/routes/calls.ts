import { z } from 'zod';
import { LOAD_TASK } from '../../../sandbox/contract/turn.ts';
import type { Dialogue } from '../../jsip/dialogue.ts';
import type { Version } from '../../registry/version.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { ApiError } from '../api-error.ts';
import type { ApiContext } from '../context.ts';
import { route } from './route.ts';

const callSchema = z.object({
  id: z.string(),
  slp: z.string(),
  version: z.int(),
  legs: z.array(z.object({ userid: z.string(), dialogue: z.string(), state: z.string() })),
});

interface Call {
  id: string;
  version: Version;
  legs: Dialogue[];
}

/** A call is the sessions of one task. The load task may place many, so each of its sessions counts as one. */
function* callsOf({ registry }: ApiContext, tenant: Tenant, prefix = ''): Generator<Call> {
  for (const version of registry.plugins.flatMap((plugin) => (plugin.tenant === tenant ? plugin.versions : []))) {
    if (!version.prefix.startsWith(prefix)) continue;
    const calls = new Map<number, Dialogue[]>();
    for (const [handle, { dialogue, task }] of version.bindings.all) {
      if (!dialogue.session || dialogue.session.state === 'ended') continue;
      const key = task === LOAD_TASK ? handle : task;
      if (!calls.get(key)?.push(dialogue)) calls.set(key, [dialogue]);
    }
    for (const [key, legs] of calls) yield { id: `${version.prefix}.${key}`, version, legs };
  }
}

function describe({ id, version, legs }: Call): z.output<typeof callSchema> {
  return {
    id,
    slp: version.plugin.name,
    version: version.release.number,
    legs: legs.map(({ peer, id, session }) => ({ userid: peer.id, dialogue: id, state: session?.state ?? 'ended' })),
  };
}

export const CALL_ROUTES = [
  route({
    id: 'listCalls',
    method: 'GET',
    path: '/tenants/:tenant/calls',
    summary: "The calls that a tenant's plugins have now",
    query: z.strictObject({
      userid: z.string().optional(),
      limit: z.coerce.number().int().min(1).max(10_000).default(1000),
    }),
    result: z.array(callSchema),
    handle: ({ context, tenant, query: { userid, limit } }) =>
      callsOf(context, tenant())
        .filter(({ legs }) => userid === undefined || legs.some(({ peer }) => peer.id === userid))
        .take(limit)
        .map(describe)
        .toArray(),
  }),
  route({
    id: 'endCall',
    method: 'DELETE',
    path: '/tenants/:tenant/calls/:id',
    summary: 'Ends every leg of a call, whatever its plugin does',
    result: callSchema,
    handle({ context, tenant, params: { id = '' } }) {
      const call = callsOf(context, tenant(), id.split('.', 1).join()).find((each) => each.id === id);
      if (!call) throw new ApiError(404, 'there is no such call');
      for (const leg of call.legs) leg.cutOff();
      call.version.plugin.reporter.line('info', { dialogue: call.legs[0]?.id }, 'a call is ended through the API');
      return describe(call);
    },
  }),
];
