/** `/slpm` and `/apim`: which plugin has which name. The texts are gortc's, spelling and all. */
import { NAME } from '../../config/units.ts';
import type { Names } from '../../deploy/names.ts';
import type { Plugin } from '../../registry/plugin.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { BUILT_IN } from '../versioned-path.ts';
import type { Report } from './text.ts';

type Kind = 'slp' | 'api';

export function listSlps(names: Names, tenant: Tenant): Report {
  const rows = names.list(tenant, 'slp').map(([slp, plugin]) => {
    const { stats, tasks } = plugin.reading();
    const time = plugin.resources.loadedAt?.toISOString().replace('T', ' ').replace('Z', '') ?? '';
    return { slp, used: stats.tasksEnded, using: tasks, file: plugin.name, time };
  });
  return { tables: { slps: { columns: ['slp', 'used', 'using', 'file', 'time'], rows } } };
}

export function listApis(names: Names, tenant: Tenant): Report {
  const bound = names.list(tenant, 'api').flatMap(([api, { name }]) => (isBuiltIn(api) ? [] : { api, file: name }));
  const rows = [...bound, ...BUILT_IN.map((name) => ({ api: `${name}.v1`, file: '' }))];
  return { tables: { apis: { columns: ['api', 'file'], rows } } };
}

export async function bind(names: Names, tenant: Tenant, kind: Kind, name: string, file: string): Promise<Report> {
  const what = `Load ${kind.toUpperCase()} ${name} ${file}`;
  const plugin = tenant.plugins.get(file.replace(/\.so$/, ''));
  const [status, cause] = objection(kind, name, file, plugin) ?? [];
  if (status) return { status, message: `${what} failed, ${cause}` };
  await names.set(tenant, kind, name, plugin);
  return { status: 200, message: `${what} successd` };
}

export async function unbind(names: Names, tenant: Tenant, kind: Kind, name: string): Promise<Report> {
  const isFixed = kind === 'api' && isBuiltIn(name);
  if (isFixed || !names.has(tenant, kind, name))
    return { status: isFixed ? 403 : 404, message: `Cannot delete ${kind} ${name}` };
  await names.set(tenant, kind, name, undefined);
  return { status: 200, message: `Delete ${kind.toUpperCase()} ${name} successd` };
}

const isBuiltIn = (api: string): boolean => BUILT_IN.includes(api.split('.', 1).join());

function objection(kind: Kind, name: string, file: string, plugin: Plugin | undefined): [number, string] | undefined {
  if (kind === 'slp' ? !NAME.test(name) : !/\.v\d{1,4}$/.test(name) || !NAME.test(name.replace(/\.v\d+$/, '')))
    return [400, `the name must be like ${kind === 'slp' ? 'chatroom' : 'chatroom.v1'}`];
  if (kind === 'api' && isBuiltIn(name)) return [403, 'that API is built in'];
  if (file === '') return [400, 'name the plugin with ?file='];
  if (!plugin) return [404, 'there is no such plugin'];
  if (!plugin.resources.roles) return [409, 'the plugin has not loaded'];
  return plugin.mayBe(kind) ? undefined : [400, `the plugin exports no ${kind === 'slp' ? 'get' : 'api'}Instance`];
}
