/** Checks what a plugin says about a call. */
import { z } from 'zod';
import { CALL_TYPES, type CallDetails, type CreditRequest } from '../../sandbox/contract/boundary/records.ts';

const MAX_TEXT = 256;
const MAX_ITEMS = 64;

const text = z.string().transform((value) => value.slice(0, MAX_TEXT).toWellFormed());
const time = z.number().min(0).max(8.64e15);
const some = <Item extends z.ZodType>(item: Item) =>
  z.preprocess((value) => (Array.isArray(value) ? value.slice(0, MAX_ITEMS) : value), z.array(item));

const serviceSpecificInfo = some(z.object({ type: z.uint32(), data: text }));

export const detailsSchema = z
  .object({
    sessionCdr: z.boolean(),
    interimMs: z.number().min(1000).nullable(),
    callType: z.enum(CALL_TYPES),
    subscriber: text,
    caller: text,
    callee: text,
    legs: some(
      z.object({
        name: text,
        party: text,
        requestedAt: time.optional(),
        concludedAt: time.optional(),
        code: z.int().optional(),
        callId: text.optional(),
      }),
    ),
    icid: text,
    serviceSpecificInfo,
    ringingAt: time,
    serviceIdentifier: z.uint32(),
    ratingGroup: z.uint32(),
    announcements: some(z.int()),
  })
  .partial() satisfies z.ZodType<CallDetails>;

export const creditRequestSchema = z.object({
  requestSeconds: z.uint32().min(1),
  continueOnFailure: z.boolean(),
  serviceSpecificInfo: serviceSpecificInfo.optional(),
}) satisfies z.ZodType<CreditRequest>;

export const causeSchema = text;
