import { rename, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { oneLine } from '../base/log/terminal.ts';
import { OperatorError } from '../base/operator-error.ts';
import { loadSettings } from '../config/load.ts';
import { secretsIn } from '../config/secret.ts';
import { showAddress } from '../config/units.ts';
import { causeOf } from '../nats/dial.ts';
import { natsSettings } from '../nats/settings.ts';
import { Bucket } from '../services/store/bucket.ts';
import { Sqlite, type Row } from '../services/store/sqlite.ts';
import { STORE_FILE } from '../services/store/store.ts';
import { print } from './output.ts';

const AT_ONCE = 100;
const MAX_LISTED = 20;

/** Copies a root's store into its cluster, and overwrites no value there. The store's file is then renamed. */
export async function moveStore({ root }: { root: string }): Promise<void> {
  const path = join(root, STORE_FILE);
  const { cluster } = await loadSettings(root);
  if (!cluster) throw new OperatorError('the configuration has no cluster.servers to move the store to');
  if (!(await stat(path).catch(() => undefined))) return print(`there is no ${STORE_FILE}, and so nothing to move`);
  for (const [keys, secret] of secretsIn(cluster, ['cluster']))
    await orFail(`read ${keys.join('.')}`, () => secret.read(root));

  const bucket = await orFail(`use NATS at ${cluster.servers.map(showAddress).join(', ')}`, () =>
    Bucket.open(natsSettings(cluster)),
  );
  const { count, problems } = await orFail(`move ${STORE_FILE}`, () => copy(path, bucket)).finally(() =>
    bucket.nats.close(),
  );
  for (const problem of problems.slice(0, MAX_LISTED)) print(oneLine(problem));
  if (problems.length > 0)
    throw new OperatorError(
      `${problems.length} of ${count} entries have not been moved, so ${STORE_FILE} stays as it is`,
    );
  const kept = `${STORE_FILE}.moved-${new Date().toISOString().replace(/\W/g, '')}`;
  await rename(path, join(root, kept));
  print(`${count} entries are in the cluster, and the file is now ${kept}`);
}

async function copy(path: string, bucket: Bucket): Promise<{ count: number; problems: string[] }> {
  const file = new Sqlite(path);
  const problems: string[] = [];
  let [count, batch] = [0, [] as Row[]];
  const flush = async (): Promise<void> => {
    problems.push(...(await Promise.all(batch.map((row) => copyRow(row, bucket)))).flat());
    batch = [];
  };
  try {
    for (const row of file.takeAll(Date.now())) {
      count++;
      if (batch.push(row) === AT_ONCE) await flush();
    }
    await flush();
  } finally {
    file.close();
  }
  return { count, problems };
}

/** Returns why the row could not be copied, or an empty list. */
async function copyRow({ owner, key, value, expires }: Row, bucket: Bucket): Promise<string[]> {
  const place = `${owner} ${JSON.stringify(key)}`;
  if (Buffer.byteLength(value) > bucket.maxValueBytes) return [`${place}: it is larger than the max_payload of NATS`];
  const there = await bucket.read(owner, key);
  const isFree = there.value === null || there.expires <= Date.now();
  const isWritten =
    isFree && (await bucket.write(owner, key, { value, expires: expires ?? Infinity, revision: there.revision }));
  return isWritten || (!isFree && there.value === value) ? [] : [`${place}: the cluster has another value`];
}

function orFail<Result>(what: string, work: () => Promise<Result>): Promise<Result> {
  return work().catch((error: unknown) => {
    const message = causeOf(error);
    throw new OperatorError(
      `cannot ${what}: ${message.includes('locked') ? 'a host is using it; stop that first' : message}`,
    );
  });
}
