import { once } from 'node:events';
import { join } from 'node:path';
import { stringify } from 'csv-stringify/sync';
import { isObject } from '../../sandbox/contract/protocol/syntax.ts';
import { DATA_FOLDER } from '../base/data-folder.ts';
import { CDR_FOLDER, CDR_VERSION, type Cdr } from '../charging/cdr/cdr.ts';
import { cdrFiles, jsonLines } from '../charging/cdr/files.ts';
import { columns, print } from './output.ts';

interface CdrOptions {
  root: string;
  tenant?: string;
  party?: string;
  cause?: string;
  since?: number;
  until?: number;
  interim?: boolean;
  json?: boolean;
  csv?: boolean;
}

/** The table shows only this many of the latest records. CSV and JSON have no limit. */
const TABLE_ROWS = 100;

const FIELDS = [
  'id',
  'type',
  'sequence',
  'tenant',
  'slp',
  'callType',
  'subscriber',
  'caller',
  'callee',
  'startedAt',
  'ringingAt',
  'answeredAt',
  'endedAt',
  'durationSeconds',
  'cause',
  'closedBy',
  'serviceIdentifier',
  'ratingGroup',
  'announcements',
  'legs',
] as const;
const CHARGING_FIELDS = [
  'sessionId',
  'outcome',
  'resultCode',
  'grantedSeconds',
  'usedSeconds',
  'unconfirmedSeconds',
] as const;

/** A spreadsheet may skip spaces before a formula's first sign, or split an unquoted cell at a semicolon. */
const csvLine = (cells: unknown[]): string =>
  stringify([cells.map((cell) => (typeof cell === 'string' && /^\s/.test(cell) ? `'${cell}` : cell))], {
    escape_formulas: true,
    quoted_string: true,
    record_delimiter: 'windows',
  });

export async function cdr(options: CdrOptions): Promise<void> {
  const write = async (text: string): Promise<unknown> => process.stdout.write(text) || once(process.stdout, 'drain');
  const latest: Cdr[] = [];
  let count = 0;
  // The byte order mark makes spreadsheets read the file as UTF-8.
  if (options.csv) await write(`\ufeff${csvLine([...FIELDS, ...CHARGING_FIELDS, 'icid'])}`);
  for await (const record of records(join(options.root, DATA_FOLDER, CDR_FOLDER))) {
    if (!isWanted(record, options)) continue;
    count++;
    if (options.json) await write(`${JSON.stringify(record)}\n`);
    else if (options.csv)
      await write(
        csvLine([
          ...FIELDS.map((field) => record[field]),
          ...CHARGING_FIELDS.map((field) => record.charging?.[field]),
          record.icid,
        ]),
      );
    else if (latest.push(record) > TABLE_ROWS) latest.shift();
  }
  if (options.json ?? options.csv) return;
  const rows = latest.map((each) =>
    [
      each.startedAt,
      each.tenant,
      each.caller,
      each.callee,
      each.durationSeconds,
      each.charging?.usedSeconds,
      each.cause ?? each.type,
    ].map((cell) => cell ?? '-'),
  );
  if (count > 0) print(columns([['STARTED', 'TENANT', 'CALLER', 'CALLEE', 'SECONDS', 'CHARGED', 'CAUSE'], ...rows]));
  print(
    count > TABLE_ROWS ? `the last ${TABLE_ROWS} of ${count} records; --csv and --json give all` : `${count} records`,
  );
}

async function* records(folder: string): AsyncGenerator<Cdr> {
  for (const file of await cdrFiles(folder)) {
    let unread = 0;
    for await (const value of jsonLines(join(folder, file))) {
      if (isObject(value) && value.version === CDR_VERSION) yield value as Cdr;
      else unread++;
    }
    if (unread === 0) continue;
    console.error(`slphost: ${join(folder, file)} has ${unread} lines that are not CDRs of version ${CDR_VERSION}`);
    process.exitCode = 1;
  }
}

function isWanted(
  record: Cdr,
  { tenant, party, cause, since = -Infinity, until = Infinity, interim }: CdrOptions,
): boolean {
  const startedAt = Date.parse(record.startedAt);
  return (
    (interim === true || record.type === 'session') &&
    (tenant ?? record.tenant) === record.tenant &&
    (cause ?? record.cause) === record.cause &&
    (party === undefined || [record.subscriber, record.caller, record.callee].some((each) => each?.includes(party))) &&
    startedAt >= since &&
    startedAt < until
  );
}
