import type { Bundler } from '../../sandbox/bundler/bundler.ts';
import { buildOrder } from '../registry/layout.ts';
import type { Resources } from '../registry/resources.ts';
import { DeployError } from './deploy-error.ts';
import { install, withStaging } from './install.ts';
import { rehearse } from './rehearse.ts';
import type { Rollout } from './rollout.ts';

/** Unpacks, builds, rehearses and starts an archive. Its files replace the plugin's only when all of that has worked. */
export async function upload(
  plugin: Resources,
  rollout: Rollout,
  bundler: Bundler,
  archive: Uint8Array,
  percent: number,
): Promise<void> {
  const { context, tenant, name, settings, history, reporter } = plugin;
  const order = buildOrder(context.root, tenant.name, name, settings.limits);
  await history.load();
  await withStaging(order.folder, async (staging) => {
    const build = await bundler.build(tenant.name, { ...order, folder: staging, archive });
    if ('error' in build) {
      if (build.limit) reporter.limitHit(build.limit);
      throw new DeployError('unfit', `cannot build: ${build.error}`);
    }
    const identity = { root: context.root, tenant: tenant.name, slp: name, sip: context.sip };
    const problem = await rehearse(context.placement.apart(tenant, 'check'), identity, settings, build);
    if (problem) throw new DeployError('unfit', `cannot load: ${problem}`);
    await rollout.deploy(build, percent, () => install(staging, order.folder));
  });
}
