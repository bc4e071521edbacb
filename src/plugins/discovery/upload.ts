/** How code comes to a plugin other than by its folder: through the API, or from another node. */
import type { Bundler } from '../../../sandbox/bundler/bundler.ts';
import { DeployError } from '../../base/deploy-error.ts';
import { dryRun } from '../instance/dry-run.ts';
import type { Plugin } from '../lifecycle/plugin.ts';
import type { Staged } from '../lifecycle/rollout.ts';
import type { Entry, TrafficSplit } from '../versions/version-files.ts';
import { install, withStaging } from '../versions/install.ts';
import { buildOrder } from './layout.ts';

/** What another node has deployed. */
export interface Deployment {
  versions: Entry[];
  shares: TrafficSplit;
  /** Gives a version's file. */
  fetch: (entry: Entry) => Promise<Uint8Array>;
  /** What the folder is to hold, if that has changed. */
  archive: Uint8Array | undefined;
}

/** Unpacks an archive, builds it, loads it as a dry run, and starts it. Its files replace the plugin's only when all of that has worked. */
export async function upload(plugin: Plugin, bundler: Bundler, archive: Uint8Array, percent: number): Promise<void> {
  const { context, tenant, name, settings, history } = plugin.scope;
  await history.load();
  await stage(plugin, bundler, archive, async (staged) => {
    const identity = { root: context.root, tenant: tenant.name, slp: name, sip: context.sip };
    const problem = await dryRun(context.placement.apart(tenant, 'check'), identity, settings, staged.build);
    if (problem) throw new DeployError('unfit', `cannot load: ${problem}`);
    await plugin.rollout.deploy(staged, percent);
  });
}

export async function adopt(plugin: Plugin, bundler: Bundler, deployment: Deployment): Promise<void> {
  const { versions, shares, fetch, archive } = deployment;
  const { scope, rollout } = plugin;
  await scope.history.load();
  await scope.history.adopt(versions, fetch);
  if (archive) await stage(plugin, bundler, archive, (staged) => rollout.adopt(shares, staged));
  else await rollout.adopt(shares, undefined);
}

function stage(
  plugin: Plugin,
  bundler: Bundler,
  archive: Uint8Array,
  use: (staged: Staged) => Promise<void>,
): Promise<void> {
  const { context, tenant, name, settings, reporter } = plugin.scope;
  const order = buildOrder(context.root, tenant.name, name, settings.limits);
  return withStaging(order.folder, async (staging) => {
    const build = await bundler.build(tenant.name, { ...order, folder: staging, archive });
    if ('error' in build) {
      if (build.isTransient) throw new DeployError('unavailable', `nothing has been changed: ${build.error}`);
      if (build.limit) reporter.limitHit(build.limit);
      throw new DeployError('unfit', `cannot build: ${build.error}`);
    }
    await use({ build, install: () => install(staging, order.folder) });
  });
}
