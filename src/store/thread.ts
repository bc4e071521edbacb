/** The store's piscina task. */
import { Database, type Answer, type Operation } from './database.ts';

export type Batch = { path: string; now: number; operations: Operation[] } | 'close';

let database: Database | undefined;

export default function perform(batch: Batch): Answer[] {
  if (batch !== 'close') return (database ??= new Database(batch.path)).perform(batch.operations, batch.now);
  database?.close();
  database = undefined;
  return [];
}
