/** A trace as the API gives it. The console reads this file too, so it imports nothing of the host's. */
import { z } from 'zod';

const partySchema = z.object({
  name: z.string().describe('A userid, or a server'),
  protocol: z.enum(['JSIP', 'SIP', 'HTTP', 'Diameter']),
  dialogue: z.string().optional().describe('For a leg, its DialogueID'),
});

const eventSchema = z.object({
  ms: z.number().describe('Since the trace began'),
  kind: z.enum(['in', 'out', 'feature', 'log']).describe('A message to the host or from it, or a note of the task'),
  party: z.int().optional().describe("A message's place in `parties`"),
  label: z.string(),
  detail: z.string().describe('The whole message, without credentials'),
  isTrouble: z.boolean(),
});

export const traceSummarySchema = z.object({
  id: z.string(),
  tenant: z.string(),
  slp: z.string().describe('Empty if the request reached none'),
  version: z.int().optional(),
  method: z.string().describe('That of its first request, or HTTP'),
  from: z.string(),
  to: z.string(),
  startedAt: z.string(),
  durationMs: z.number(),
  isLive: z.boolean(),
  code: z.int().optional().describe('The final response to its first request'),
  call: z.string().optional().describe("The id of its call, which the tenant's calls list while it lasts"),
  parties: z.array(partySchema),
});

export const traceSchema = traceSummarySchema.extend({
  events: z.array(eventSchema),
  omitted: z.int().describe('Events that it had no room for'),
});

export const traceFilterSchema = z.strictObject({
  user: z.string().trim().max(256).default('').describe('Only what has this in a userid or an address'),
  plugin: z.string().trim().max(64).default(''),
  percent: z.number().min(0).max(100).default(100).describe('Of those that are left. At 0 tracing is off'),
});

export type TraceParty = z.output<typeof partySchema>;
export type TraceEvent = z.output<typeof eventSchema>;
export type TraceSummary = z.output<typeof traceSummarySchema>;
export type WholeTrace = z.output<typeof traceSchema>;
export type TraceFilter = z.output<typeof traceFilterSchema>;
