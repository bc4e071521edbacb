/** What a plugin's `partitionBy` makes of a dialogue or an HTTP request. All nodes must work it out alike. */
import { crc32 } from 'node:zlib';
import type { Manifest } from '../../../sandbox/bundler/manifest.ts';
import type { ApiCall } from '../../../sandbox/contract/boundary/api.ts';
import type { Request } from '../../../sandbox/contract/protocol/message.ts';

export const PARTITIONS = 1024;

/** `plugin` is `tenant/name`, so that no two plugins are bound to crowd the same partitions. */
export function partitionOf(plugin: string, key: string): number {
  return crc32(`${plugin} ${key}`) % PARTITIONS;
}

/** The header's name may be in any letter case. All that lack it go together. */
export function keyOfRequest(request: Request, header: string): string {
  const isIt = (name: string): boolean => name.toLowerCase() === header.toLowerCase();
  const value = request[header] ?? request[Object.keys(request).find(isIt) ?? header];
  return typeof value === 'string' || typeof value === 'number' ? String(value) : '';
}

/** One that names no key is for whichever isolate gets it. */
export function keyOfCall({ segments, query }: ApiCall, { partitionBy, partitionPath }: Manifest): string | undefined {
  if (partitionBy === undefined) return undefined;
  const stem = partitionPath?.split('/').slice(0, -1);
  const inPath = stem?.every((word, at) => word === segments[at]) ? segments[stem.length] : undefined;
  return inPath ?? (Object.hasOwn(query, partitionBy) ? query[partitionBy] : undefined);
}
