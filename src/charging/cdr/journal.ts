/**
 * The journal of open calls, from which the next start closes them after a crash. Each line is either a call's current
 * state or a checkpoint. A checkpoint has the offset up to which CDRs are on disk, the settled calls, and the time.
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { OperatorError } from '../../base/operator-error.ts';
import { isSettled, type Cdr, type OpenCall } from './cdr.ts';
import { cdrFiles, jsonLines, repairTail } from './files.ts';

export const JOURNAL = 'open-calls.journal';
export const JOURNAL_FORMAT = 1;

export interface Checkpoint {
  format: number;
  file: string;
  offset: number;
  closed: string[];
  time: number;
}

interface Remains {
  calls: OpenCall[];
  /** When the host was last known to be running. */
  aliveAt: number;
  tornBytes: number;
}

/** Repairs the CDR files, and finds the calls that lack their session CDR, or the end of their credit session. */
export async function readRemains(folder: string): Promise<Remains> {
  const path = join(folder, JOURNAL);
  const calls = new Map<string, OpenCall>();
  let last: Checkpoint | undefined;
  let tornBytes = 0;
  if (!existsSync(path)) return { calls: [], aliveAt: 0, tornBytes };
  for await (const line of jsonLines<Checkpoint | OpenCall>(path)) {
    if (!line || typeof line !== 'object') continue;
    if ('id' in line) calls.set(line.id, line);
    if (!('format' in line)) continue;
    if (line.format > JOURNAL_FORMAT)
      throw new OperatorError(`${path} has format ${line.format}, from a newer slphost`);
    for (const id of line.closed) calls.delete(id);
    last = line;
  }
  // The crash may have come between a CDR and its checkpoint.
  for (const file of (await cdrFiles(folder)).filter((name) => name >= (last?.file ?? ''))) {
    tornBytes += await repairTail(join(folder, file));
    for await (const cdr of jsonLines<Cdr>(join(folder, file), file === last?.file ? last.offset : 0)) {
      const call = cdr && calls.get(cdr.id);
      if (call && cdr.type === 'session') call.isRecorded = true;
      else if (call) call.written = Math.max(call.written, cdr.sequence + 1);
    }
  }
  return { calls: [...calls.values()].filter((call) => !isSettled(call)), aliveAt: last?.time ?? 0, tornBytes };
}
