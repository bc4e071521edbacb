/** The commands that work on a running host. */
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { createGzip } from 'node:zlib';
import { pack } from 'tar-stream';
import type { ClusterStatus, HostStatus, PluginStatus, TrunkStatus, VersionStatus } from '../api/routes/shapes.ts';
import { forTerminal, oneLine } from '../base/log/terminal.ts';
import { OperatorError } from '../base/operator-error.ts';
import { isAmiss, nodeTable } from './nodes.ts';
import { columns, print, report } from './output.ts';
import { Remote, type RemoteOptions } from './remote.ts';
import { nameOf, readSource } from './source.ts';
import { trunkTable } from './trunks.ts';

function summary({ name, version, trial, pinned }: PluginStatus): string {
  const live = `${name}: version ${version} is live`;
  if (trial) return `${live}, and version ${trial.version} gets ${trial.percent}% of new dialogues`;
  return pinned ? `${live}\nIts folder has other code, which stays out until the next deploy or edit.` : live;
}

export async function deploy(
  folder: string,
  options: RemoteOptions & { name?: string; percent: number },
): Promise<void> {
  const name = options.name ?? nameOf(folder);
  const tar = pack();
  for (const [path, bytes] of (await readSource(folder)).files) tar.entry({ name: `plugin/${path}` }, bytes);
  tar.finalize();
  const archive = await buffer(tar.pipe(createGzip()));
  const remote = await Remote.from(options);
  const path = `${await remote.pathOf(name)}?percent=${options.percent}`;
  report(options.json, await remote.json<PluginStatus>('PUT', path, archive), summary);
}

export async function rollback(name: string, options: RemoteOptions & { to?: number }): Promise<void> {
  const remote = await Remote.from(options);
  const path = `${await remote.pathOf(name)}/rollback`;
  report(options.json, await remote.json<PluginStatus>('POST', path, { version: options.to }), summary);
}

export async function traffic(name: string, version: number, percent: number, options: RemoteOptions): Promise<void> {
  const remote = await Remote.from(options);
  const path = `${await remote.pathOf(name)}/traffic`;
  report(options.json, await remote.json<PluginStatus>('PUT', path, { version, percent }), summary);
}

export async function release(name: string, options: RemoteOptions): Promise<void> {
  const remote = await Remote.from(options);
  const status = await remote.json<PluginStatus>('POST', `${await remote.pathOf(name)}/release`);
  report(options.json, status, ({ state }) => `${name} is ${state}`);
}

export async function status(
  name: string | undefined,
  options: RemoteOptions & { nodes?: boolean; trunks?: boolean },
): Promise<void> {
  const remote = await Remote.from(options);
  if (options.nodes) {
    const cluster = await remote.json<ClusterStatus>('GET', '/cluster');
    if (isAmiss(cluster)) process.exitCode = 1;
    return report(options.json, cluster, nodeTable);
  }
  const isChosen = ({ tenant }: { tenant: string }): boolean => tenant === (options.tenant ?? tenant);
  const readTrunks = async () => (await remote.json<TrunkStatus[]>('GET', '/trunks')).filter(isChosen);
  if (options.trunks) {
    const trunks = await readTrunks();
    if (trunks.some(({ isUp }) => !isUp)) process.exitCode = 1;
    return report(options.json, trunks, (found) => (found.length > 0 ? trunkTable(found) : 'there are no trunks'));
  }
  let plugins: PluginStatus[];
  if (name === undefined) {
    const all = await remote.json<PluginStatus[]>('GET', '/plugins');
    plugins = all.filter(isChosen);
    report(options.json, plugins, (found) => (found.length > 0 ? statusTable(found) : 'there are no plugins'));
    const host = options.json ? undefined : await remote.json<HostStatus>('GET', '/host');
    const trunks = host?.hasTrunks ? await readTrunks() : [];
    if (trunks.length > 0) print(`\n${trunkTable(trunks)}`);
    if (host?.isOperator && host.isClustered) print(`\n${nodeTable(await remote.json('GET', '/cluster'))}`);
  } else {
    const path = await remote.pathOf(name);
    const plugin = await remote.json<PluginStatus>('GET', path);
    const versions = await remote.json<VersionStatus[]>('GET', `${path}/versions`);
    plugins = [plugin];
    report(options.json, { ...plugin, versions }, () => `${statusTable(plugins)}\n\n${versionTable(versions)}`);
  }
  if (plugins.some(({ state }) => state === 'failed' || state === 'quarantined')) process.exitCode = 1;
}

function statusTable(plugins: PluginStatus[]): string {
  const rows = plugins.map(({ tenant, name, state, version, pinned, trial, draining, tasks, heapBytes, runner }) => {
    const note = trial ? `, ${trial.percent}% to ${trial.version}` : pinned ? ', pinned' : '';
    const heap = `${(heapBytes / 2 ** 20).toFixed(1)} MiB`;
    return [tenant, name, state, `${version ?? '-'}${note}`, draining.join(' ') || '-', tasks, heap, runner];
  });
  const errors = plugins.flatMap(({ name, lastError }) =>
    lastError ? `${name}, ${lastError.time}: ${oneLine(lastError.message)}` : [],
  );
  const head = ['TENANT', 'PLUGIN', 'STATE', 'VERSION', 'DRAINING', 'TASKS', 'HEAP', 'RUNNER'];
  return [columns([head, ...rows]), ...errors].join('\n');
}

function versionTable(versions: VersionStatus[]): string {
  const rows = versions.map(({ version, time, origin, codeHash, percent }) => [
    version,
    time,
    origin,
    codeHash.slice(0, 12),
    `${percent}%`,
  ]);
  return columns([['VERSION', 'TIME', 'FROM', 'CODE', 'SHARE'], ...rows]);
}

export async function logs(
  plugin: string | undefined,
  options: RemoteOptions & { follow?: boolean; lines: number; level: string },
): Promise<void> {
  const { tenant, lines, level, follow = false, json } = options;
  const query = new URLSearchParams({ lines: String(lines), level, follow: String(follow) });
  if (plugin) query.set('plugin', plugin);
  if (tenant) query.set('tenant', tenant);
  const remote = await Remote.from(options);
  const { body } = await remote.request('GET', `/logs?${query.toString()}`);
  let count = 0;
  const ended = new OperatorError('the host has closed the log', 3);
  try {
    for await (const line of createInterface(Readable.from(body ?? []))) {
      print(json ? line : forTerminal(line).trimEnd());
      count++;
    }
  } catch {
    throw ended;
  }
  if (follow) throw ended;
  if (plugin && count === 0) await remote.json('GET', await remote.pathOf(plugin));
}
