import { realpath } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { DATA_FOLDER } from '../base/data-folder.ts';
import { OperatorError } from '../base/operator-error.ts';
import { loadConfig } from '../config/load.ts';
import { DEFAULT_TENANT } from '../config/schema.ts';
import { tenantFolder } from '../plugins/discovery/layout.ts';
import { install, withStaging } from '../plugins/versions/install.ts';
import { VersionFiles } from '../plugins/versions/version-files.ts';
import { Checker } from './checker.ts';
import { writeNew } from './files.ts';
import { report } from './output.ts';
import { nameOf, readSource } from './source.ts';

/** Checks a plugin, and installs it under its folder's name. */
export async function compile(
  source: string,
  options: { root: string; tenant?: string; json?: boolean },
): Promise<void> {
  const { tenant = DEFAULT_TENANT } = options;
  const root = resolve(options.root);
  const name = nameOf(source);
  const config = await loadConfig(root);
  if (tenant !== DEFAULT_TENANT && !Object.hasOwn(config.tenants, tenant))
    throw new OperatorError(`the configuration has no tenant ${tenant}`);
  const { files, codeHash } = await readSource(source);
  const plugin = `${tenantFolder('plugins', tenant)}/${name}`;
  const folder = join(root, plugin);
  const isInPlace = (await realpath(source)) === (await realpath(folder).catch(() => undefined));
  const result = { plugin, copied: [] as string[], kept: [] as string[], pinned: false };

  await withStaging(folder, async (staging) => {
    for (const [path, bytes] of files) await writeNew(join(staging, path), bytes);
    const checker = new Checker(root, config);
    const problem = await checker.problemOf(tenant, name, staging).finally(() => checker.close());
    if (problem) throw new OperatorError(problem);
    for (const [path, bytes] of files) {
      if (!path.startsWith('conf/')) continue;
      const target = `${tenantFolder('conf', tenant)}/${name}${path.slice('conf'.length)}`;
      result[(await writeNew(join(root, target), bytes)) ? 'copied' : 'kept'].push(target);
    }
    const index = await new VersionFiles(join(root, DATA_FOLDER), tenant, name).readIndex().catch(() => undefined);
    result.pinned = index?.pin?.codeHash === codeHash;
    if (!isInPlace) await install(staging, folder);
  });
  report(options.json, result, ({ copied, kept, pinned }) =>
    [
      `installed ${plugin}`,
      ...copied.map((path) => `copied ${path}`),
      ...kept.map((path) => `kept ${path}, which was there`),
      ...(pinned
        ? ['this code has been rolled back, and stays out until slphost deploy or slphost traffic brings it in']
        : []),
    ].join('\n'),
  );
}
