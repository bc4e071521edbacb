/** The store's piscina task. */
import type { NatsSettings } from '../../nats/settings.ts';
import type { Answer, Database, Operation } from './operation.ts';
import { Sqlite } from './sqlite.ts';

/** `place` is the path of the SQLite file, or the settings for the cluster's NATS. */
export interface Batch {
  place: string | NatsSettings;
  now: number;
  operations: Operation[];
}

let database: Promise<Database> | undefined;
let place: string | NatsSettings;

async function open(): Promise<Database> {
  if (typeof place === 'string') return new Sqlite(place);
  const { JetStreamStore } = await import('./jetstream.ts');
  return new JetStreamStore(() => place as NatsSettings);
}

export default async function perform(batch: Batch): Promise<Answer[]> {
  place = batch.place;
  database ??= open();
  // A file that cannot be opened is tried again with the next batch.
  database.catch(() => (database = undefined));
  return (await database).perform(batch.operations, batch.now);
}

export async function close(): Promise<void> {
  await (await database)?.close();
  database = undefined;
}

/** That the thread runs is all that is tested. A database that fails says so to each operation. */
export const selfTest = (): void => undefined;
