/** The kinds of value that the configuration has, each with a message that shows the right way to write it. */
import { isIPv6 } from 'node:net';
import { z } from 'zod';

const MILLISECONDS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000, d: 86_400_000 };
const BYTES: Record<string, number> = { b: 1, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30, kb: 1e3, mb: 1e6, gb: 1e9 };

function quantity(units: Record<string, number>, example: string) {
  const read = (value: unknown): number => {
    const [, amount, unit = ''] =
      (typeof value === 'string' && /^(\d+(?:\.\d+)?)\s*([a-z]+)$/i.exec(value.trim())) || [];
    return Math.round(Number(amount) * (units[unit.toLowerCase()] ?? NaN));
  };
  return (least: string, most: string) =>
    z.unknown().transform((value, context) => {
      const amount = read(value);
      if (Number.isNaN(amount)) context.addIssue(`must be ${example}`);
      else if (amount < read(least) || amount > read(most)) context.addIssue(`must be from ${least} to ${most}`);
      return amount;
    });
}

/** Read as milliseconds. */
export const duration = (least = '1ms', most = '24d') =>
  quantity(MILLISECONDS, 'a time with its unit, such as 500ms, 5s, 10m or 1h')(least, most);

/** Read as bytes. */
export const size = (least = '1B', most = '1024GiB') =>
  quantity(BYTES, 'a size with its unit, such as 64KiB or 128MiB')(least, most);

export function count(least = 1, most = 1_000_000_000) {
  const error = `must be a whole number from ${least} to ${most}`;
  return z.int({ error }).min(least, { error }).max(most, { error });
}

export const flag = z.boolean({ error: 'must be true or false' });

export const word = z.string({ error: 'must be text' }).trim().min(1, { error: 'must not be empty' });

/** Names of plugins and tenants are folder names, URI parameters and metric labels, so they are kept plain. */
export const NAME = /^[A-Za-z0-9][\w-]{0,63}$/;
export const NAME_RULE = 'up to 64 letters, digits, - and _, beginning with a letter or a digit';

export const name = word.regex(NAME, { error: `must be ${NAME_RULE}` });

export const hostName = word.regex(/^[^\s@:;,/[\]]+$|^\[[\da-f:.]+\]$/i, {
  error: 'must be a host name, such as example.com',
});

/** A userid with no `@` is itself a domain, as when another server connects. */
export const domainOf = (userid: string): string => userid.slice(userid.lastIndexOf('@') + 1);

export interface Address {
  /** An IPv6 address has no brackets here. */
  host: string;
  port: number;
}

export function showAddress({ host, port }: Address): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

export const address = z.unknown().transform((value, context): Address => {
  const [, v6, other, port] =
    (typeof value === 'string' && /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(value.trim())) || [];
  if (port === undefined || Number(port) > 65535)
    context.addIssue('must be host:port, such as 127.0.0.1:8080 or "[::1]:8080"');
  return { host: (v6 ?? other ?? '').toLowerCase(), port: Number(port) };
});

export const list = <Item extends z.ZodType>(item: Item) => z.array(item, { error: 'must be a list, such as [a, b]' });

export const section = <Shape extends z.ZodRawShape>(shape: Shape) =>
  z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys' ? Object.keys(shape).join(' ') : 'must be a section with keys under it',
  });

/** A section whose keys the operator chooses. */
export const table = <Value extends z.ZodType>(key: z.ZodString, value: Value) =>
  z.record(key, value, {
    error: (issue) => (issue.code === 'invalid_key' ? undefined : 'must be a section with keys under it'),
  });

/** The same keys with no defaults, for a section that overrides another. */
export function overrides<Shape extends Record<string, z.ZodDefault | z.ZodPrefault>>(shape: Shape) {
  const optional = Object.entries(shape).map(([key, value]) => [key, z.optional(value.unwrap())] as const);
  return section(Object.fromEntries(optional)).default({}) as unknown as z.ZodDefault<
    z.ZodType<{ [Key in keyof Shape]?: z.output<Shape[Key]> }>
  >;
}

/** A section that may be written as just the value of its main key. */
export const shorthand = <Section extends z.ZodType>(key: string, full: Section) =>
  z.preprocess((value) => (typeof value === 'object' ? value : { [key]: value }), full);

/** Read as percent of one core. */
export const share = z.unknown().transform((value, context): number | 'auto' => {
  const text = typeof value === 'string' ? value.trim() : '';
  const percent = Number(/^(\d+(?:\.\d+)?) ?%$/.exec(text)?.[1]);
  if (text !== 'auto' && !(percent >= 1)) context.addIssue('must be auto, or a share of one core from 1%, such as 50%');
  return text === 'auto' ? text : percent;
});

function readHttpUrl(value: unknown): URL | undefined {
  const url = typeof value === 'string' ? URL.parse(value.trim()) : null;
  return url && /^https?:$/.test(url.protocol) && !url.username && !url.password ? url : undefined;
}

export const httpUrl = z.unknown().transform((value, context) => {
  const url = readHttpUrl(value);
  if (!url) context.addIssue('must be an http:// or https:// URL, with no user or password');
  return url?.href ?? '';
});

export const origin = z.unknown().transform((value, context) => {
  const url = readHttpUrl(value);
  if (!url || url.href !== `${url.origin}/` || url.host.includes('*'))
    context.addIssue('must be an origin, with no path or wildcard, such as https://api.example.com');
  return url?.origin ?? '';
});
