import { join } from 'node:path';
import { Bundler } from '../../../sandbox/bundler/bundler.ts';
import { Look, type Inputs } from '../../../sandbox/bundler/inputs.ts';
import { describeError } from '../../../sandbox/platform/system-error.ts';
import { Debounced } from '../../base/debounced.ts';
import { DeployError } from '../../base/deploy-error.ts';
import { NAME, NAME_RULE } from '../../config/units.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { Tenants } from '../../tenants/tenants.ts';
import { IdleReaper } from '../lifecycle/idle-reaper.ts';
import { Plugin, type PluginTable } from '../lifecycle/plugin.ts';
import type { PluginContext } from '../scope/context.ts';
import { recoverInstalls, uninstall } from '../versions/install.ts';
import { FolderBuild, QUIET_MS } from './folder-build.ts';
import { buildOrder, concerned, subfolders, tenantFolder, TREES } from './layout.ts';
import { Poller, type Polled } from './poller.ts';
import { adopt, upload, type Deployment } from './upload.ts';
import { Watcher } from './watcher.ts';

/** Keeps each tenant's plugins in step with the folders under the root. */
export class Registry {
  readonly #context: PluginContext;
  readonly #tenants: Tenants;
  /** The plugins that can be reached by name. */
  readonly #listed: PluginTable;
  readonly #bundler = new Bundler();
  /** There is none with `reload.poll`. */
  readonly #watcher: Watcher | undefined;
  readonly #poller: Poller;
  readonly #idleReaper: IdleReaper;
  /** By tenant and name. A plugin stays here after its folder has gone, until it has drained. */
  readonly #builds = new Map<string, FolderBuild>();
  readonly #survey = new Debounced(QUIET_MS, () => this.#findFolders());
  /** The folders that hold plugins and their conf. Without a stamp, the next poll leads to a survey. */
  #parents: Inputs = { entries: '', stamp: '' };
  #ignored = new Set<string>();
  #isClosed = false;

  constructor(context: PluginContext, tenants: Tenants, listed: PluginTable) {
    const { root, log, clock, config } = context;
    const { poll } = config.current.reload;
    this.#listed = listed;
    this.#context = context;
    this.#tenants = tenants;
    this.#idleReaper = new IdleReaper(tenants, listed, clock);
    this.#watcher = poll ? undefined : new Watcher(root, log, (path) => this.#changed(path));
    this.#poller = new Poller(this.#bundler, poll, () => this.#polled());
  }

  get plugins(): Plugin[] {
    for (const [key, { plugin, refresh }] of this.#builds)
      if (plugin.isOver && refresh.isIdle && !this.#isListed(plugin)) this.#builds.delete(key);
    return [...this.#builds.values()].map(({ plugin }) => plugin);
  }

  /** Why no plugin can be built just now. */
  get trouble(): string | undefined {
    return this.#bundler.trouble;
  }

  /** Finds the plugins and begins to load them. From then on a dialogue for one of them waits, and gets no 404. */
  async open(): Promise<void> {
    for (const { name } of this.#tenants.all)
      await recoverInstalls(join(this.#context.root, tenantFolder('plugins', name)));
    await this.configure();
    this.#poller.start();
  }

  /** Takes up new tenants and settings, and begins to compare every plugin's folder with what runs. */
  async configure(): Promise<void> {
    if (this.#isClosed) return;
    for (const { plugin, refresh } of this.#builds.values()) {
      const { tenant, name } = plugin;
      const isTenantGone = this.#tenants.get(tenant.name) !== tenant;
      if (isTenantGone && this.#listed.of(tenant).delete(name)) plugin.remove();
      else plugin.reconfigure();
      void refresh.run();
      // No API reaches the calls of a tenant that has gone, so they must not last for ever.
      plugin.scope.calls.configure(isTenantGone ? plugin.scope.limits.drainTime : Infinity);
    }
    const parents = this.#tenants.all.flatMap(({ name }) => TREES.map((tree) => tenantFolder(tree, name)));
    const entries = parents.map((parent) => Look.subfolders + join(this.#context.root, parent));
    this.#parents = { entries: entries.join('\0'), stamp: '' };
    this.#idleReaper.start();
    await this.#survey.run();
  }

  /** Resolves when every plugin found so far has loaded or failed. */
  async settled(): Promise<void> {
    await Promise.all([...this.#builds.values()].map(({ refresh }) => refresh.finished));
  }

  /** The plugins whose folder is not what runs, each with the reason. */
  get problems(): { tenant: string; name: string; problem: string }[] {
    return [...this.#builds.values()].flatMap(({ plugin, refresh }) => {
      const problem = refresh.isIdle ? plugin.problem : 'it is still being built or started';
      return problem && this.#isListed(plugin) ? { tenant: plugin.tenant.name, name: plugin.name, problem } : [];
    });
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
    const build = this.#list(tenant, name);
    if (!build) throw new DeployError('conflict', 'the tenant can have no more plugins (limits.plugins)');
    const { plugin, refresh } = build;
    try {
      await plugin.rollout.changes.run(() => {
        // A build that came first may have found no folder, and taken the plugin off the list.
        this.#list(tenant, name);
        return change(plugin);
      });
    } catch (error) {
      await refresh.run();
      throw error;
    }
    // The poller needs to know what the new folder holds.
    if (!this.#watcher) refresh.trigger();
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
    this.#poller.stop();
    this.#idleReaper.stop();
    for (const build of this.#builds.values()) build.stop();
    await Promise.all([this.#watcher?.close(), this.#bundler.close()]);
  }

  /** An event is only a hint. The build that it leads to shows whether anything has changed. */
  #changed(path: string): void {
    if (this.#isClosed) return;
    const { tenant, name: written } = concerned(path);
    // Kubernetes swaps a whole volume by renaming the link `..data`, which any plugin's folder may lead through.
    const name = written === '..data' ? undefined : written;
    for (const { plugin, refresh } of this.#builds.values()) {
      if ((tenant ?? plugin.tenant.name) === plugin.tenant.name && (name ?? plugin.name) === plugin.name)
        refresh.trigger();
    }
    if (name === undefined || path.endsWith(`/${name}`)) this.#survey.trigger();
  }

  #polled(): Polled[] {
    const builds = [...this.#builds.values()].flatMap(({ plugin, inputs, refresh }) =>
      inputs && refresh.isIdle && this.#isListed(plugin) ? { inputs, changed: () => refresh.trigger() } : [],
    );
    return [{ inputs: this.#parents, changed: () => this.#survey.trigger() }, ...builds];
  }

  async #findFolders(): Promise<void> {
    const { log } = this.#context;
    const ignored = new Set<string>();
    const ignore = (folder: string, reason: string, tenant?: string): void => {
      if (!this.#ignored.has(folder)) log.warn({ tenant }, `${folder} is ignored: ${reason}`);
      ignored.add(folder);
    };
    try {
      await this.#watcher?.follow();
      for (const tenant of this.#tenants.all) await this.#findFoldersOf(tenant, ignore);
      this.#ignored = ignored;
    } catch (error) {
      this.#tenants.default.throttledLog.warn('survey', {}, `cannot look for plugins: ${describeError(error)}`);
      this.#parents.stamp = '';
    }
  }

  async #findFoldersOf(
    tenant: Tenant,
    ignore: (folder: string, reason: string, tenant?: string) => void,
  ): Promise<void> {
    const parent = tenantFolder('plugins', tenant.name);
    for (const name of await subfolders(join(this.#context.root, parent))) {
      const folder = `${parent}/${name}`;
      if (NAME.test(name)) this.#track(tenant, name);
      else if (parent !== 'plugins' || !name.startsWith('@'))
        ignore(folder, `a plugin's name must be ${NAME_RULE}`, tenant.name);
      else if (name === '@default') ignore(folder, "the operator's own plugins go straight into plugins/");
      else if (!this.#tenants.get(name.slice(1))) ignore(folder, 'the configuration has no such tenant');
    }
  }

  #track(tenant: Tenant, name: string): void {
    if (!this.#listed.of(tenant).has(name)) void this.#list(tenant, name)?.refresh.run();
  }

  /** Lists the plugin with its tenant, if there is room. */
  #list(tenant: Tenant, name: string): FolderBuild | undefined {
    if (this.#isClosed || this.#tenants.get(tenant.name) !== tenant) return undefined;
    if (!this.#listed.of(tenant).has(name) && this.#listed.of(tenant).size >= tenant.settings.limits.plugins) {
      tenant.limitHit('plugins');
      return undefined;
    }
    const key = `${tenant.name}/${name}`;
    const build = this.#builds.get(key) ?? this.#newBuild(new Plugin(this.#context, tenant, name));
    this.#builds.set(key, build);
    this.#listed.of(tenant).set(name, build.plugin);
    return build;
  }

  #newBuild(plugin: Plugin): FolderBuild {
    return new FolderBuild(plugin, this.#bundler, {
      isFollowed: () => !this.#isClosed && this.#isListed(plugin),
      folderGone: () => {
        this.#remove(plugin);
        // The folder may have come back just now, unnoticed because the plugin was still listed.
        this.#survey.trigger();
      },
    });
  }

  #isListed({ tenant, name }: Plugin): boolean {
    return this.#listed.of(tenant).has(name);
  }

  #remove(plugin: Plugin): void {
    if (this.#listed.of(plugin.tenant).delete(plugin.name)) plugin.remove();
    plugin.scope.history.retire();
  }
}
