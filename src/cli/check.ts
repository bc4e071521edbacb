import { join, resolve } from 'node:path';
import { oneLine } from '../base/log/terminal.ts';
import { OperatorError } from '../base/operator-error.ts';
import { CONFIG_FILE, loadConfig } from '../config/load.ts';
import { DEFAULT_TENANT, type Config } from '../config/schema.ts';
import { NAME, NAME_RULE } from '../config/units.ts';
import { subfolders, tenantFolder } from '../plugins/discovery/layout.ts';
import { Checker } from './checker.ts';
import { report } from './output.ts';

interface Finding {
  path: string;
  problem?: string;
}

export async function check(options: { root: string; json?: boolean }): Promise<void> {
  const root = resolve(options.root);
  let findings: Finding[];
  try {
    findings = [{ path: CONFIG_FILE }, ...(await checkPlugins(root, await loadConfig(root)))];
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    findings = [{ path: CONFIG_FILE, problem: error.message }];
  }
  const ok = findings.every(({ problem }) => problem === undefined);
  report(options.json, { ok, findings }, () =>
    findings
      .map(({ path, problem }) => oneLine(problem ? `FAILED  ${path}: ${problem}` : `ok      ${path}`))
      .join('\n'),
  );
  if (!ok) process.exitCode = 1;
}

async function checkPlugins(root: string, config: Config): Promise<Finding[]> {
  const checker = new Checker(root, config);
  const tenants = new Set([DEFAULT_TENANT, ...Object.keys(config.tenants)]);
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
