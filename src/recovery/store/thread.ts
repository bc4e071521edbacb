/** The piscina task of the snapshots' thread. */
import type { NatsSettings } from '../../nats/settings.ts';
import type { Database } from './database.ts';
import { Sqlite } from './sqlite.ts';

export interface Order {
  /** The path of the SQLite file, or the settings for the cluster's NATS. */
  place: string | NatsSettings;
  method: keyof Database;
  values: unknown[];
}

let database: Promise<Database> | undefined;
let place: Order['place'];

async function open(): Promise<Database> {
  if (typeof place === 'string') return new Sqlite(place);
  const { JetStreamSnapshots } = await import('./jetstream.ts');
  return new JetStreamSnapshots(() => place as NatsSettings);
}

export default async function perform(order: Order): Promise<unknown> {
  place = order.place;
  if (order.method === 'close' && !database) return undefined;
  database ??= open();
  // A file that cannot be opened is tried again with the next order.
  database.catch(() => (database = undefined));
  try {
    const opened = await database;
    return await (opened[order.method] as (...values: unknown[]) => unknown).apply(opened, order.values);
  } catch (error) {
    if (typeof place === 'string') throw error;
    const { causeOf } = await import('../../nats/dial.ts');
    throw new Error(`NATS cannot be used: ${causeOf(error)}`, { cause: error });
  }
}

export const selfTest = (): void => undefined;
