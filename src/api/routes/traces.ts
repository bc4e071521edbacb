import { z } from 'zod';
import { mayManage, type Caller } from '../../access/api-auth.ts';
import { scriptOf } from '../../trace/script.ts';
import { traceFilterSchema, traceSchema, traceSummarySchema } from '../../trace/shapes.ts';
import type { Trace } from '../../trace/trace.ts';
import { ApiError, deny } from '../api-error.ts';
import type { ApiContext } from '../context.ts';
import { route } from './route.ts';

const ringsOf = ({ tenants, traces }: ApiContext, caller: Caller, only?: string) =>
  tenants.all
    .filter(({ name }) => mayManage(caller, name) && name === (only ?? name))
    .map((tenant) => traces.of(tenant));

function find(context: ApiContext, caller: Caller, id = ''): Trace {
  const [trace] = ringsOf(context, caller).flatMap((ring) => ring.get(id) ?? []);
  if (!trace) throw new ApiError(404, 'there is no such trace, or newer ones have taken its place');
  return trace;
}

export const TRACE_ROUTES = [
  route({
    id: 'listTraces',
    method: 'GET',
    path: '/traces',
    summary: 'The live and recent calls, messages and HTTP requests that have been traced, newest first',
    query: z.strictObject({
      tenant: z.string().optional(),
      plugin: z.string().optional(),
      method: z.string().optional(),
      search: z.string().max(256).default('').describe('Part of a userid, an address, a DialogueID or an SLP'),
      limit: z.coerce.number().int().min(1).max(1000).default(100),
    }),
    result: z.array(traceSummarySchema),
    handle({ context, request: { caller }, query: { tenant, plugin, method, search, limit } }) {
      if (tenant !== undefined && !mayManage(caller, tenant)) throw deny(caller);
      const wanted = search.trim().toLowerCase();
      const has = (text = ''): boolean => text.toLowerCase().includes(wanted);
      const isWanted = ({ heading, parties }: Trace): boolean =>
        heading.slp === (plugin ?? heading.slp) &&
        heading.method === (method ?? heading.method) &&
        (has(heading.from) ||
          has(heading.to) ||
          has(heading.slp) ||
          parties.some((each) => has(each.name) || has(each.dialogue)));
      return ringsOf(context, caller, tenant)
        .flatMap((ring) => ring.all.values().filter(isWanted).take(limit).toArray())
        .sort((a, b) => b.startedAt - a.startedAt)
        .slice(0, limit)
        .map((trace) => trace.summary());
    },
  }),
  route({
    id: 'getTrace',
    method: 'GET',
    path: '/traces/:id',
    summary: 'One trace, with all of its events in order',
    result: traceSchema,
    handle: ({ context, request, params }) => find(context, request.caller, params.id).whole(),
  }),
  route({
    id: 'getTraceScript',
    method: 'GET',
    path: '/traces/:id/script',
    summary: 'A trace as a script for `slphost play`',
    result: z.object({ users: z.record(z.string(), z.array(z.unknown())) }),
    handle({ context, request, params }) {
      const trace = find(context, request.caller, params.id);
      if (trace.exchanged.length === 0) throw new ApiError(409, 'that trace has no dialogue to replay');
      return scriptOf(trace);
    },
  }),
  route({
    id: 'getTracing',
    method: 'GET',
    path: '/tenants/:tenant/tracing',
    summary: 'What is being traced',
    result: traceFilterSchema,
    handle: ({ context, tenant }) => context.traces.of(tenant()).filter,
  }),
  route({
    id: 'setTracing',
    method: 'PUT',
    path: '/tenants/:tenant/tracing',
    summary: 'Narrows tracing to a user, a plugin or a sample, until the host stops',
    body: traceFilterSchema,
    result: traceFilterSchema,
    handle: ({ context, tenant, body }) => (context.traces.of(tenant()).filter = body),
  }),
];
