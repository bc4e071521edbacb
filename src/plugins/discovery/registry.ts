import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Bundler } from '../../../sandbox/bundler/bundler.ts';
import { Debounced } from '../../base/debounced.ts';
import { DeployError } from '../../base/deploy-error.ts';
import { NAME, NAME_RULE } from '../../config/units.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { Tenants } from '../../tenants/tenants.ts';
import { IdleReaper } from '../lifecycle/idle-reaper.ts';
import { Plugin, type PluginTable } from '../lifecycle/plugin.ts';
import type { PluginContext } from '../scope/context.ts';
import { uninstall } from '../versions/install.ts';
import { buildOrder, concerned, isFolder, subfolders, tenantFolder } from './layout.ts';
import { adopt, upload, type Deployment } from './upload.ts';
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
  /** The plugins that can be reached by name. */
  readonly #listed: PluginTable;
  readonly #bundler = new Bundler();
  readonly #watcher: Watcher;
  readonly #idleReaper: IdleReaper;
  /** By tenant and name. A plugin stays here after its folder has gone, until it has drained. */
  readonly #entries = new Map<string, Entry>();
  readonly #survey = new Debounced(QUIET_MS, () => this.#findFolders());
  #ignored = new Set<string>();
  #isClosed = false;

  constructor(context: PluginContext, tenants: Tenants, listed: PluginTable) {
    this.#listed = listed;
    this.#context = context;
    this.#tenants = tenants;
    this.#idleReaper = new IdleReaper(tenants, listed, context.clock);
    this.#watcher = new Watcher(context.root, context.config.current.reload.poll, context.log, (path) =>
      this.#changed(path),
    );
  }

  get plugins(): Plugin[] {
    for (const [key, { plugin, refresh }] of this.#entries)
      if (plugin.isOver && refresh.isIdle && !this.#listed.of(plugin.tenant).has(plugin.name))
        this.#entries.delete(key);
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
      const isTenantGone = this.#tenants.get(tenant.name) !== tenant;
      if (isTenantGone && this.#listed.of(tenant).delete(name)) plugin.remove();
      else if (plugin.reconfigure()) refresh.trigger();
      // No API reaches the calls of a tenant that has gone, so they must not last for ever.
      plugin.scope.calls.configure(isTenantGone ? plugin.scope.limits.drainTime : Infinity);
    }
    this.#idleReaper.start();
    await this.#survey.run();
  }

  /** Resolves when every plugin found so far has loaded or failed. */
  async settled(): Promise<void> {
    await Promise.all([...this.#entries.values()].map(({ refresh }) => refresh.finished));
  }

  /** Checks an archive of a plugin, gives it this share of new dialogues, and puts it into the plugin's folder. */
  upload(tenant: Tenant, name: string, archive: Uint8Array, percent: number): Promise<Plugin> {
    return this.#change(tenant, name, (plugin) => upload(plugin, this.#bundler, archive, percent));
  }

  /** Makes a plugin what it is on another node. */
  adopt(tenant: Tenant, name: string, deployment: Deployment): Promise<Plugin> {
    return this.#change(tenant, name, (plugin) => adopt(plugin, this.#bundler, deployment));
  }

  async #change(tenant: Tenant, name: string, change: (plugin: Plugin) => Promise<void>): Promise<Plugin> {
    if (this.#isClosed) throw new DeployError('unavailable', 'the host is shutting down');
    const { plugin, refresh } = this.#entry(tenant, name) ?? {};
    if (!plugin) throw new DeployError('conflict', 'the tenant can have no more plugins (limits.plugins)');
    try {
      await plugin.rollout.changes.run(() => {
        // A look at the folder that came first may have found it missing.
        this.#entry(tenant, name);
        return change(plugin);
      });
    } catch (error) {
      await refresh?.run();
      throw error;
    }
    return plugin;
  }

  /** Deletes a plugin's folder and its stored versions. Its conf and its store stay. */
  delete(plugin: Plugin, { keepsEdits = false } = {}): Promise<void> {
    const { tenant, name, scope } = plugin;
    return plugin.rollout.changes.run(async () => {
      await uninstall(buildOrder(this.#context.root, tenant.name, name, scope.limits).folder, keepsEdits);
      this.#remove(plugin);
      await scope.history.erase();
    });
  }

  /** Stops following the files. The plugins go on running. */
  async close(): Promise<void> {
    this.#isClosed = true;
    this.#survey.cancel();
    this.#idleReaper.stop();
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
        if (NAME.test(name)) this.#track(tenant, name);
        else if (parent !== 'plugins' || !name.startsWith('@'))
          ignore(folder, `a plugin's name must be ${NAME_RULE}`, tenant.name);
        else if (name === '@default') ignore(folder, "the operator's own plugins go straight into plugins/");
        else if (!this.#tenants.get(name.slice(1))) ignore(folder, 'the configuration has no such tenant');
      }
    }
    this.#ignored = ignored;
  }

  #track(tenant: Tenant, name: string): void {
    if (!this.#listed.of(tenant).has(name)) void this.#entry(tenant, name)?.refresh.run();
  }

  /** Lists the plugin with its tenant, if there is room. */
  #entry(tenant: Tenant, name: string): Entry | undefined {
    if (this.#isClosed || this.#tenants.get(tenant.name) !== tenant) return undefined;
    if (!this.#listed.of(tenant).has(name) && this.#listed.of(tenant).size >= tenant.settings.limits.plugins) {
      tenant.limitHit('plugins');
      return undefined;
    }
    const key = `${tenant.name}/${name}`;
    const plugin = this.#entries.get(key)?.plugin ?? new Plugin(this.#context, tenant, name);
    const refresh =
      this.#entries.get(key)?.refresh ??
      new Debounced(QUIET_MS, () => plugin.rollout.changes.run(() => this.#refresh(plugin)));
    this.#entries.set(key, { plugin, refresh });
    this.#listed.of(tenant).set(name, plugin);
    return { plugin, refresh };
  }

  async #refresh(plugin: Plugin): Promise<void> {
    const { tenant, name, scope } = plugin;
    const order = buildOrder(this.#context.root, tenant.name, name, scope.limits);
    if (!this.#listed.of(tenant).has(name)) return;
    if (!(await isFolder(order.folder)) && !(await this.#returns(order.folder))) {
      this.#remove(plugin);
      // It may have come back just now, unnoticed because it was still listed.
      return this.#survey.trigger();
    }
    const [result] = await Promise.all([this.#bundler.build(tenant.name, order), scope.history.load()]);
    // A folder that went during the build is not broken, only gone, and that has a hint of its own.
    const isGone = 'error' in result && !(await isFolder(order.folder));
    if (!this.#isClosed && !isGone && this.#listed.of(tenant).has(name)) await plugin.rollout.offer(result);
  }

  #remove(plugin: Plugin): void {
    if (this.#listed.of(plugin.tenant).delete(plugin.name)) plugin.remove();
    plugin.scope.history.unpin();
  }

  async #returns(folder: string): Promise<boolean> {
    for (let waited = 0; waited < ABSENCE_MS; waited += 2 * QUIET_MS) {
      await sleep(2 * QUIET_MS);
      if (await isFolder(folder)) return true;
    }
    return false;
  }
}
