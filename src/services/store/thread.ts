/** The store's piscina task. */
import type { NatsSettings } from '../../nats/settings.ts';
import type { Answer, Database, Operation } from './operation.ts';
import { Sqlite } from './sqlite.ts';

/** `place` is the path of the SQLite file, or the settings for the cluster's NATS. */
export type Batch = { place: string | NatsSettings; now: number; operations: Operation[] } | 'close';

let database: Promise<Database> | undefined;
let place: string | NatsSettings;

async function open(): Promise<Database> {
  if (typeof place === 'string') return new Sqlite(place);
  const { JetStreamStore } = await import('./jetstream.ts');
  return new JetStreamStore(() => place as NatsSettings);
}

export default async function perform(batch: Batch): Promise<Answer[]> {
  if (batch !== 'close') {
    place = batch.place;
    database ??= open();
    // A file that cannot be opened is tried again with the next batch.
    database.catch(() => (database = undefined));
    return (await database).perform(batch.operations, batch.now);
  }
  await (await database)?.close();
  database = undefined;
  return [];
}
