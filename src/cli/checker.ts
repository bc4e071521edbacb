import { Bundler } from '../../sandbox/bundler/bundler.ts';
import { Supervisor } from '../../sandbox/supervisor/supervisor.ts';
import type { Config } from '../config/schema.ts';
import { localSipOf } from '../config/sip.ts';
import { buildOrder } from '../plugins/discovery/layout.ts';
import { dryRun } from '../plugins/instance/dry-run.ts';
import { settingsOf } from '../tenants/settings.ts';

/**
 * Builds and loads plugins as a host on this root would, but as a dry run: no port opens, and plugins have no effect.
 */
export class Checker {
  readonly #root: string;
  readonly #config: Config;
  readonly #bundler = new Bundler();
  readonly #supervisor = new Supervisor(() => undefined);

  constructor(root: string, config: Config) {
    this.#root = root;
    this.#config = config;
  }

  /**
   * What is wrong with the plugin, if anything. If `folder` is given, it is built in the place of the plugin's folder.
   */
  async problemOf(tenant: string, slp: string, folder?: string): Promise<string | undefined> {
    const { plugins, otherPlugins } = settingsOf(tenant, this.#config);
    const settings = plugins.get(slp) ?? otherPlugins;
    const order = buildOrder(this.#root, tenant, slp, settings.limits);
    const build = await this.#bundler.build(tenant, { ...order, folder: folder ?? order.folder });
    if ('error' in build) return `cannot build: ${build.error}`;
    const runner = this.#supervisor.runner(tenant, this.#config.runner);
    const problem = await dryRun(
      runner,
      { root: this.#root, tenant, slp, sip: localSipOf(this.#config.sip) },
      settings,
      build,
    );
    return problem && `cannot load: ${problem}`;
  }

  async close(): Promise<void> {
    await Promise.all([this.#bundler.close(), this.#supervisor.stop()]);
  }
}
