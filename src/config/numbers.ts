/** The key `numbers`, which says where a dialled number leads. */
import { z } from 'zod';
import { normalUser } from '../../sandbox/contract/protocol/address.ts';
import { name, section, table, word } from './units.ts';

const KEY = "must be a number or a name, such as '+15555550100', or a prefix with *, such as '+1555*'";
const USER = "must be a user, such as alice, alice@example.com or '201'";

const destination = section({
  slp: name.optional(),
  user: z
    .string({ error: USER })
    .trim()
    .regex(/^[^\s@;,<>%"]+(@[\w.-]+)?$/, { error: USER })
    .optional(),
}).refine(({ slp, user }) => slp ?? user, { error: 'must have slp, user or both' });

export const numbersSection = table(
  word.regex(/^(\+?[\d*#][\d*# ().-]*|\+\*|\w[\w.-]*)$/, { error: KEY }),
  destination,
).default({});

export type Numbers = z.output<typeof numbersSection>;
export type NumberDestination = z.output<typeof destination>;

/** A key without its visual separators. That of a prefix still ends with `*`. */
export const normalKey = (key: string): string => normalUser(key) ?? key;
