import { join } from 'node:path';
import { z } from 'zod';
import { DeployError } from '../base/deploy-error.ts';
import { readStored, writeDurably } from '../base/durable.ts';
import { Mutex } from '../base/mutex.ts';
import type { PerTenant } from '../tenants/per-tenant.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { RoutablePlugin } from './target.ts';

const FILE = 'names.json';
const FORMAT = 1;
const MAX_NAMES = 1000;

/** `plugin` is `null` if a plugin's default name has been removed. */
const entrySchema = z.object({
  tenant: z.string(),
  kind: z.enum(['slp', 'api']),
  name: z.string(),
  plugin: z.string().nullable(),
});

export const namesSchema = z.object({ names: z.array(entrySchema) });

type Entry = z.output<typeof entrySchema>;
type Kind = Entry['kind'];

/** Makes a change to a tenant's aliases on this node, and then on the other nodes of a cluster. */
type Replicate = (tenant: Tenant, change: () => Promise<void>) => Promise<void>;

const keyOf = (tenant: string, kind: Kind, name: string): string => `${tenant} ${kind} ${name}`;

/** The aliases that a host would start with. */
export async function readAliases(dataFolder: string): Promise<Entry[]> {
  return (await readStored(join(dataFolder, FILE), FORMAT, namesSchema))?.names ?? [];
}

/**
 * Maps SLP and API names to plugins. By default a plugin is the SLP `<name>` and the API `<name>.<version>`. The
 * management API can change that, and `data/names.json` records the changes.
 */
export class AliasTable<Plugin extends RoutablePlugin = RoutablePlugin> {
  readonly #plugins: PerTenant<Map<string, Plugin>>;
  readonly #replicate: Replicate;
  readonly #dataFolder: string;
  readonly #writes = new Mutex();
  #entries = new Map<string, Entry>();

  constructor(dataFolder: string, plugins: PerTenant<Map<string, Plugin>>, replicate: Replicate) {
    this.#plugins = plugins;
    this.#replicate = replicate;
    this.#dataFolder = dataFolder;
  }

  async load(): Promise<void> {
    for (const entry of await readAliases(this.#dataFolder))
      this.#entries.set(keyOf(entry.tenant, entry.kind, entry.name), entry);
  }

  find(tenant: Tenant, kind: Kind, name: string): Plugin | undefined {
    const entry = this.#entries.size > 0 ? this.#entries.get(keyOf(tenant.name, kind, name)) : undefined;
    if (!entry) return this.#byDefault(tenant, kind, name);
    const plugin = entry.plugin === null ? undefined : this.#plugins.of(tenant).get(entry.plugin);
    return plugin?.mayBe(kind) ? plugin : undefined;
  }

  /** Also true for an alias whose plugin has been deleted. */
  has(tenant: Tenant, kind: Kind, name: string): boolean {
    return Boolean(this.#entries.get(keyOf(tenant.name, kind, name))?.plugin ?? this.find(tenant, kind, name));
  }

  isRemoved(tenant: Tenant, kind: Kind, name: string): boolean {
    return this.#entries.get(keyOf(tenant.name, kind, name))?.plugin === null;
  }

  /** In order of name. */
  list(tenant: Tenant, kind: Kind): [name: string, plugin: Plugin][] {
    const bound = this.own(tenant).flatMap((entry) => (entry.kind === kind ? entry.name : []));
    const own = [...this.#plugins.of(tenant).values()].flatMap(({ name, apiVersions = [] }) =>
      kind === 'slp' ? name : apiVersions.map((version) => `${name}.${version}`),
    );
    return [...new Set([...bound, ...own])].sort().flatMap((name) => {
      const plugin = this.find(tenant, kind, name);
      return plugin ? [[name, plugin]] : [];
    });
  }

  /** Binds the name to `plugin`, or removes the name if there is no plugin. The change applies once it is on disk. */
  set(tenant: Tenant, kind: Kind, name: string, plugin: Plugin | undefined): Promise<void> {
    const change = (entries: Map<string, Entry>): void => {
      const key = keyOf(tenant.name, kind, name);
      if (!entries.delete(key) && this.own(tenant).length >= MAX_NAMES)
        throw new DeployError('conflict', `a tenant may bind or remove at most ${MAX_NAMES} names`);
      if (plugin !== this.#byDefault(tenant, kind, name))
        entries.set(key, { tenant: tenant.name, kind, name, plugin: plugin?.name ?? null });
    };
    return this.#replicate(tenant, () => this.#change(change));
  }

  /** Replaces the tenant's aliases with another node's list. */
  adopt(tenant: Tenant, names: Entry[]): Promise<void> {
    return this.#change((entries) => {
      for (const { kind, name } of this.own(tenant)) entries.delete(keyOf(tenant.name, kind, name));
      for (const entry of names) entries.set(keyOf(tenant.name, entry.kind, entry.name), entry);
    });
  }

  #change(change: (entries: Map<string, Entry>) => void): Promise<void> {
    return this.#writes.run(async () => {
      const entries = new Map(this.#entries);
      change(entries);
      await writeDurably(
        join(this.#dataFolder, FILE),
        JSON.stringify({ format: FORMAT, names: [...entries.values()] }, null, 2),
      );
      this.#entries = entries;
    });
  }

  /** Gives a newly deployed plugin its default names back. */
  async restore(plugin: Plugin): Promise<void> {
    for (const { kind, name, plugin: bound } of this.own(plugin.tenant))
      if (bound === null && name.split('.', 1).join() === plugin.name)
        await this.set(plugin.tenant, kind, name, this.#byDefault(plugin.tenant, kind, name));
  }

  own({ name }: Tenant): Entry[] {
    return [...this.#entries.values()].filter(({ tenant }) => tenant === name);
  }

  #byDefault(tenant: Tenant, kind: Kind, name: string): Plugin | undefined {
    const [folder = '', version = ''] = kind === 'api' ? name.split('.') : [name];
    const plugin = this.#plugins.of(tenant).get(folder);
    return plugin?.mayBe(kind) && (kind === 'slp' || (plugin.apiVersions?.includes(version) ?? true))
      ? plugin
      : undefined;
  }
}
