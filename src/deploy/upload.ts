/** How code comes to a plugin other than by its folder: through the API, or from another node. */
import type { Bundler } from '../../sandbox/bundler/bundler.ts';
import { buildOrder } from '../registry/layout.ts';
import type { Plugin } from '../registry/plugin.ts';
import { DeployError } from './deploy-error.ts';
import type { Entry, Shares } from './history.ts';
import { install, withStaging } from './install.ts';
import { rehearse } from './rehearse.ts';
import type { Staged } from './rollout.ts';

/** What another node has deployed. */
export interface Deployment {
  versions: Entry[];
  shares: Shares;
  /** Gives a version's file. */
  fetch: (entry: Entry) => Promise<Uint8Array>;
  /** What the folder is to hold, if that has changed. */
  archive: Uint8Array | undefined;
}

/** Unpacks, builds, rehearses and starts an archive. Its files replace the plugin's only when all of that has worked. */
export async function upload(plugin: Plugin, bundler: Bundler, archive: Uint8Array, percent: number): Promise<void> {
  const { context, tenant, name, settings, history } = plugin.resources;
  await history.load();
  await stage(plugin, bundler, archive, async (staged) => {
    const identity = { root: context.root, tenant: tenant.name, slp: name, sip: context.sip };
    const problem = await rehearse(context.placement.apart(tenant, 'check'), identity, settings, staged.build);
    if (problem) throw new DeployError('unfit', `cannot load: ${problem}`);
    await plugin.rollout.deploy(staged, percent);
  });
}

export async function adopt(plugin: Plugin, bundler: Bundler, deployment: Deployment): Promise<void> {
  const { versions, shares, fetch, archive } = deployment;
  const { resources, rollout } = plugin;
  await resources.history.load();
  await resources.history.adopt(versions, fetch);
  if (archive) await stage(plugin, bundler, archive, (staged) => rollout.adopt(shares, staged));
  else await rollout.adopt(shares, undefined);
}

function stage(
  plugin: Plugin,
  bundler: Bundler,
  archive: Uint8Array,
  use: (staged: Staged) => Promise<void>,
): Promise<void> {
  const { context, tenant, name, settings, reporter } = plugin.resources;
  const order = buildOrder(context.root, tenant.name, name, settings.limits);
  return withStaging(order.folder, async (staging) => {
    const build = await bundler.build(tenant.name, { ...order, folder: staging, archive });
    if ('error' in build) {
      if (build.limit) reporter.limitHit(build.limit);
      throw new DeployError('unfit', `cannot build: ${build.error}`);
    }
    await use({ build, install: () => install(staging, order.folder) });
  });
}
