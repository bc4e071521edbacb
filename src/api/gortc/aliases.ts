/** `/slpm` and `/apim`: which plugin has which name. The texts are gortc's, including its misspellings. */
import { NAME } from '../../config/units.ts';
import type { Plugin } from '../../plugins/lifecycle/plugin.ts';
import type { AliasTable } from '../../routing/alias-table.ts';
import { BUILT_IN } from '../../routing/target.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { ApiContext } from '../context.ts';
import type { Report } from './text.ts';

type Kind = 'slp' | 'api';

export function listSlps(aliases: AliasTable<Plugin>, tenant: Tenant): Report {
  const rows = aliases.list(tenant, 'slp').map(([slp, plugin]) => {
    const { stats, tasks } = plugin.reading();
    const time = plugin.scope.loadedAt?.toISOString().replace('T', ' ').replace('Z', '') ?? '';
    return { slp, used: stats.tasksEnded, using: tasks, file: plugin.name, time };
  });
  return { tables: { slps: { columns: ['slp', 'used', 'using', 'file', 'time'], rows } } };
}

export function listApis(aliases: AliasTable<Plugin>, tenant: Tenant): Report {
  const bound = aliases.list(tenant, 'api').flatMap(([api, { name }]) => (isBuiltIn(api) ? [] : { api, file: name }));
  const rows = [...bound, ...BUILT_IN.map((name) => ({ api: `${name}.v1`, file: '' }))];
  return { tables: { apis: { columns: ['api', 'file'], rows } } };
}

export async function bind(
  { aliases, plugins }: ApiContext,
  tenant: Tenant,
  kind: Kind,
  name: string,
  file: string,
): Promise<Report> {
  const what = `Load ${kind.toUpperCase()} ${name} ${file}`;
  const plugin = plugins.of(tenant).get(file.replace(/\.so$/, ''));
  const [status, cause] = objection(kind, name, file, plugin) ?? [];
  if (status) return { status, message: `${what} failed, ${cause}` };
  await aliases.set(tenant, kind, name, plugin);
  return { status: 200, message: `${what} successd` };
}

export async function unbind(aliases: AliasTable<Plugin>, tenant: Tenant, kind: Kind, name: string): Promise<Report> {
  const isFixed = kind === 'api' && isBuiltIn(name);
  if (isFixed || !aliases.has(tenant, kind, name))
    return { status: isFixed ? 403 : 404, message: `Cannot delete ${kind} ${name}` };
  await aliases.set(tenant, kind, name, undefined);
  return { status: 200, message: `Delete ${kind.toUpperCase()} ${name} successd` };
}

const isBuiltIn = (api: string): boolean => BUILT_IN.includes(api.split('.', 1).join());

function objection(kind: Kind, name: string, file: string, plugin: Plugin | undefined): [number, string] | undefined {
  if (kind === 'slp' ? !NAME.test(name) : !/\.v\d{1,4}$/.test(name) || !NAME.test(name.replace(/\.v\d+$/, '')))
    return [400, `the name must be like ${kind === 'slp' ? 'chatroom' : 'chatroom.v1'}`];
  if (kind === 'api' && isBuiltIn(name)) return [403, 'that API is built in'];
  if (file === '') return [400, 'name the plugin with ?file='];
  if (!plugin) return [404, 'there is no such plugin'];
  if (!plugin.scope.roles) return [409, 'the plugin has not loaded'];
  return plugin.mayBe(kind) ? undefined : [400, `the plugin exports no ${kind === 'slp' ? 'get' : 'api'}Instance`];
}
