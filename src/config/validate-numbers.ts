import { normalKey } from './numbers.ts';
import { DEFAULT_TENANT, type Config } from './schema.ts';
import type { ConfigIssue } from './validate.ts';

export function* numberIssues({ numbers, tenants }: Config): Generator<ConfigIssue> {
  if (Object.keys(tenants[DEFAULT_TENANT]?.numbers ?? {}).length > 0)
    yield {
      keys: ['tenants', DEFAULT_TENANT, 'numbers'],
      problem: "is the operator's, whose numbers go at the top level",
    };
  const all = Object.entries(tenants).map(([name, own]) => ({
    path: ['tenants', name, 'numbers'],
    table: own.numbers,
  }));
  for (const { path, table } of [{ path: ['numbers'], table: numbers }, ...all]) {
    const seen = new Map<string, string>();
    for (const key of Object.keys(table)) {
      if (/^_?\+?\d+[XNZ]+\.?$/.test(key))
        yield { keys: [...path, key], problem: "is a pattern, and only a prefix can be given, such as '2*'" };
      const twin = seen.get(normalKey(key));
      if (twin !== undefined) yield { keys: [...path, key], problem: `is the same number as ${twin}` };
      seen.set(normalKey(key), key);
    }
  }
}
