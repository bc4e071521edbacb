import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Bundler } from '../../sandbox/bundler/bundler.ts';
import { NAME, NAME_RULE } from '../config/units.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { PluginContext } from './context.ts';
import { Debounced } from './debounced.ts';
import { Idler } from './idler.ts';
import { concerned, isFolder, subfolders, tenantFolder } from './layout.ts';
import { Plugin } from './plugin.ts';
import { Watcher } from './watcher.ts';

/** Long enough for an editor to finish saving. */
const QUIET_MS = 15;
/** A folder that is being swapped is gone for a moment. */
const ABSENCE_MS = 120;

interface Entry {
  plugin: Plugin;
  refresh: Debounced;
}

/** Keeps each tenant's plugins in step with the folders under the root. */
export class Registry {
  readonly #context: PluginContext;
  readonly #tenants: Tenants;
  readonly #bundler = new Bundler();
  readonly #watcher: Watcher;
  readonly #idler: Idler;
  /** By folder. A plugin stays here after its folder has gone, until it has drained. */
  readonly #entries = new Map<string, Entry>();
  readonly #survey = new Debounced(QUIET_MS, () => this.#findFolders());
  #ignored = new Set<string>();
  #isClosed = false;

  constructor(context: PluginContext, tenants: Tenants) {
    this.#context = context;
    this.#tenants = tenants;
    this.#idler = new Idler(tenants, context.clock);
    this.#watcher = new Watcher(context.root, context.config.current.reload.poll, context.log, (path) =>
      this.#changed(path),
    );
  }

  get plugins(): Plugin[] {
    for (const [folder, { plugin, refresh }] of this.#entries)
      if (plugin.isOver && refresh.isIdle) this.#entries.delete(folder);
    return [...this.#entries.values()].map(({ plugin }) => plugin);
  }

  /**
   * Finds the plugins, so that dialogues for them wait instead of getting 404, and begins to load them. Call it again when
   * the tenants have changed.
   */
  async discover(): Promise<void> {
    if (this.#isClosed) return;
    for (const { plugin, refresh } of this.#entries.values()) {
      const { tenant, name } = plugin;
      if (this.#tenants.get(tenant.name) !== tenant && tenant.plugins.delete(name)) plugin.remove();
      else if (plugin.reconfigure()) refresh.trigger();
    }
    this.#idler.start();
    await this.#survey.run();
  }

  /** Resolves when every plugin found so far has loaded or failed. */
  async settled(): Promise<void> {
    await Promise.all([...this.#entries.values()].map(({ refresh }) => refresh.finished));
  }

  /** Stops following the files. The plugins go on running. */
  async close(): Promise<void> {
    this.#isClosed = true;
    this.#survey.cancel();
    this.#idler.stop();
    for (const { refresh } of this.#entries.values()) refresh.cancel();
    await Promise.all([this.#watcher.close(), this.#bundler.close()]);
  }

  /** An event is only a hint. The build that it leads to shows whether anything has changed. */
  #changed(path: string): void {
    if (this.#isClosed) return;
    const { tenant, name } = concerned(path);
    for (const { plugin, refresh } of this.#entries.values()) {
      if ((tenant ?? plugin.tenant.name) === plugin.tenant.name && (name ?? plugin.name) === plugin.name)
        refresh.trigger();
    }
    if (name === undefined || path.endsWith(`/${name}`)) this.#survey.trigger();
  }

  async #findFolders(): Promise<void> {
    const { root, log } = this.#context;
    await this.#watcher.follow();
    const ignored = new Set<string>();
    const ignore = (folder: string, reason: string, tenant?: string): void => {
      if (!this.#ignored.has(folder)) log.warn({ tenant }, `${folder} is ignored: ${reason}`);
      ignored.add(folder);
    };
    for (const tenant of this.#tenants.all) {
      const parent = tenantFolder('plugins', tenant.name);
      for (const name of await subfolders(join(root, parent))) {
        const folder = `${parent}/${name}`;
        if (NAME.test(name)) this.#track(tenant, name, folder);
        else if (parent !== 'plugins' || !name.startsWith('@'))
          ignore(folder, `a plugin's name must be ${NAME_RULE}`, tenant.name);
        else if (name === '@default') ignore(folder, "the operator's own plugins go straight into plugins/");
        else if (!this.#tenants.get(name.slice(1))) ignore(folder, 'the configuration has no such tenant');
      }
    }
    this.#ignored = ignored;
  }

  #track(tenant: Tenant, name: string, folder: string): void {
    if (this.#isClosed || tenant.plugins.has(name) || this.#tenants.get(tenant.name) !== tenant) return;
    if (tenant.plugins.size >= tenant.settings.limits.plugins) return tenant.limitHit('plugins');
    const plugin = this.#entries.get(folder)?.plugin ?? new Plugin(this.#context, tenant, name);
    const refresh = this.#entries.get(folder)?.refresh ?? new Debounced(QUIET_MS, () => this.#refresh(plugin, folder));
    this.#entries.set(folder, { plugin, refresh });
    tenant.plugins.set(name, plugin);
    void refresh.run();
  }

  async #refresh(plugin: Plugin, label: string): Promise<void> {
    const { tenant, name } = plugin;
    const { root } = this.#context;
    const folder = join(root, label);
    const confFolder = join(root, tenantFolder('conf', tenant.name), name);
    if (!tenant.plugins.has(name)) return;
    if (!(await isFolder(folder)) && !(await this.#returns(folder))) {
      tenant.plugins.delete(name);
      plugin.remove();
      // It may have come back just now, unnoticed because it was still listed.
      return this.#survey.trigger();
    }
    const { sourceSize, sourceFiles, buildTime } = plugin.resources.limits;
    const result = await this.#bundler.build(tenant.name, {
      folder,
      confFolder,
      label,
      isTrusted: tenant === this.#tenants.default,
      limits: { sourceSize, sourceFiles, buildTime },
    });
    // A folder that went during the build is not broken, only gone, and that has a hint of its own.
    const isGone = 'error' in result && !(await isFolder(folder));
    if (!this.#isClosed && !isGone && tenant.plugins.has(name)) await plugin.offer(result);
  }

  async #returns(folder: string): Promise<boolean> {
    for (let waited = 0; waited < ABSENCE_MS; waited += 2 * QUIET_MS) {
      await sleep(2 * QUIET_MS);
      if (await isFolder(folder)) return true;
    }
    return false;
  }
}
