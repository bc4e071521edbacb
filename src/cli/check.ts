import { join, resolve } from 'node:path';
import { DATA_FOLDER } from '../base/data-folder.ts';
import { oneLine } from '../base/log/terminal.ts';
import { OperatorError } from '../base/operator-error.ts';
import { CONFIG_FILE } from '../config/file.ts';
import { readConfig } from '../config/load.ts';
import { DEFAULT_TENANT, type Config } from '../config/schema.ts';
import { NAME, NAME_RULE } from '../config/units.ts';
import { isFolder, subfolders, tenantFolder } from '../plugins/discovery/layout.ts';
import { readAliases } from '../routing/alias-table.ts';
import { missingDefaultSlps, type MissingSlp } from '../routing/default-slp.ts';
import { Checker } from './checker.ts';
import { report } from './output.ts';

interface Finding {
  path: string;
  problem?: string;
  /** What does not fail the check, and is probably a mistake. */
  warnings?: string[];
}

export async function check(options: { root: string; json?: boolean }): Promise<void> {
  let findings: Finding[];
  try {
    findings = await checkRoot(resolve(options.root));
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    findings = [{ path: CONFIG_FILE, problem: error.message }];
  }
  const ok = findings.every(({ problem }) => problem === undefined);
  report(options.json, { ok, findings }, () => findings.flatMap(linesOf).map(oneLine).join('\n'));
  if (!ok) process.exitCode = 1;
}

function linesOf({ path, problem, warnings = [] }: Finding): string[] {
  const lines = [...(problem ? [`FAILED  ${path}: ${problem}`] : []), ...warnings.map((text) => `WARNING ${text}`)];
  return lines.length > 0 ? lines : [`ok      ${path}`];
}

async function checkRoot(root: string): Promise<Finding[]> {
  const { config, blank, warnings } = await readConfig(root);
  if (blank === 'is not there' && !(await isFolder(join(root, 'plugins'))))
    throw new OperatorError(`it is not there, and ${root} has no plugins either. Give --root, or run slphost init`);
  const missing = await checkDefaultSlps(root, config);
  // A node of a cluster may get the plugin from the other nodes.
  const fatal = config.cluster ? undefined : missing.find(({ isOwn }) => isOwn);
  warnings.push(...missing.filter((each) => each !== fatal).map(({ message }) => message));
  const finding = { path: CONFIG_FILE, problem: fatal?.message, ...(warnings.length > 0 && { warnings }) };
  return [finding, ...(await checkPlugins(root, config))];
}

const tenantsOf = (config: Config): Set<string> => new Set([DEFAULT_TENANT, ...Object.keys(config.tenants)]);

async function checkDefaultSlps(root: string, config: Config): Promise<MissingSlp[]> {
  const aliases = await readAliases(join(root, DATA_FOLDER));
  const names = new Map<string, string[]>();
  for (const tenant of tenantsOf(config)) {
    const bound = aliases.filter((alias) => alias.tenant === tenant && alias.kind === 'slp' && alias.plugin !== null);
    const folders = await subfolders(join(root, tenantFolder('plugins', tenant)));
    names.set(tenant, [...folders, ...bound.map(({ name }) => name)]);
  }
  return [...missingDefaultSlps(config, (tenant) => names.get(tenant) ?? [])];
}

async function checkPlugins(root: string, config: Config): Promise<Finding[]> {
  const checker = new Checker(root, config);
  const tenants = tenantsOf(config);
  const findings: Finding[] = [];
  try {
    for (const tenant of tenants) {
      const parent = tenantFolder('plugins', tenant);
      for (const name of await subfolders(join(root, parent))) {
        const path = `${parent}/${name}`;
        if (NAME.test(name)) findings.push({ path, problem: await checker.problemOf(tenant, name) });
        else if (tenant !== DEFAULT_TENANT || !name.startsWith('@'))
          findings.push({ path, problem: `its name must be ${NAME_RULE}` });
        else if (name === `@${DEFAULT_TENANT}` || !tenants.has(name.slice(1)))
          findings.push({ path, problem: 'it is the folder of no tenant in the configuration' });
      }
    }
    return findings;
  } finally {
    await checker.close();
  }
}
