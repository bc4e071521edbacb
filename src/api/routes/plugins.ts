import { z } from 'zod';
import { describeError } from '../../../sandbox/platform/system-error.ts';
import { mayManage } from '../../access/api-auth.ts';
import { NAME, NAME_RULE } from '../../config/units.ts';
import type { Plugin } from '../../plugins/lifecycle/plugin.ts';
import type { Rollout } from '../../plugins/lifecycle/rollout.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { ApiError } from '../api-error.ts';
import { readBody } from '../body.ts';
import type { ApiContext } from '../context.ts';
import { route, type Route } from './route.ts';
import { statusSchema, versionSchema, type PluginStatus, type VersionStatus } from './shapes.ts';

const ONE = '/tenants/:tenant/plugins/:name';

function statusOf(plugin: Plugin): PluginStatus {
  const { scope, rollout } = plugin;
  const { tenant, state, tasks, heapBytes, stats } = plugin.reading();
  const { main, shares: { trial } = {} } = rollout;
  const { limits } = scope;
  return {
    tenant,
    name: plugin.name,
    description: main.version?.manifest.description,
    state,
    version: main.version?.number,
    pinned: scope.history.pin !== undefined,
    trial: trial && { version: trial.number, percent: trial.percent },
    draining: plugin.instances.flatMap(({ wasRetired, version }) => (wasRetired ? version.number : [])),
    roles: scope.roles ?? [],
    runner: main.current?.sandbox.runner.name ?? scope.context.placement.runnerName(scope),
    tasks,
    tasksEnded: stats.tasksEnded,
    heapBytes,
    cpuSeconds: stats.cpuSeconds,
    errors: [...stats.errors.counts.values()].reduce((sum, count) => sum + count),
    limits: {
      tasks: limits.tasks,
      memory: limits.memory,
      cpuShare: limits.cpuShare < Infinity ? limits.cpuShare : undefined,
    },
    lastError: scope.reporter.lastError,
  };
}

function versionsOf({ scope, rollout }: Plugin): VersionStatus[] {
  const { live, trial } = rollout.shares ?? {};
  const shares = new Map([
    [live, 100 - (trial?.percent ?? 0)],
    [trial?.number, trial?.percent],
  ]);
  return scope.history.versions.map(({ number, time, origin, codeHash }) => {
    return { version: number, time, origin, codeHash, percent: shares.get(number) ?? 0 };
  });
}

async function changed(
  { plugins }: ApiContext,
  plugin: Plugin,
  change: (rollout: Rollout) => Promise<void>,
): Promise<PluginStatus> {
  await plugin.rollout.changes.run(async () => {
    if (plugins.of(plugin.tenant).get(plugin.name) !== plugin) throw new ApiError(404, 'the plugin has been removed');
    await change(plugin.rollout);
  });
  return statusOf(plugin);
}

/** The upload or the deletion has been made by now, so a failure here must not be reported as its failure. */
function restoreNames({ aliases }: ApiContext, plugin: Plugin): Promise<void> {
  return aliases.restore(plugin).catch((error: unknown) => {
    plugin.scope.reporter.log.error(`its removed names cannot be restored: ${describeError(error)}`);
  });
}

/** Makes the change on every node. */
const changedForAll = (context: ApiContext, plugin: Plugin, change: (rollout: Rollout) => Promise<void>) =>
  context.replicator.plugin(plugin.tenant, plugin.name, () => changed(context, plugin, change));

export function pluginRoutes(): Route[] {
  const uploading = new Set<Tenant>();
  return [
    route({
      id: 'listPlugins',
      method: 'GET',
      path: '/plugins',
      summary: 'The state of every plugin',
      result: z.array(statusSchema),
      handle: ({ context, request }) =>
        context.registry.plugins.filter(({ tenant }) => mayManage(request.caller, tenant.name)).map(statusOf),
    }),
    route({
      id: 'getPlugin',
      method: 'GET',
      path: ONE,
      summary: 'The state of one plugin',
      result: statusSchema,
      handle: ({ plugin }) => statusOf(plugin()),
    }),
    route({
      id: 'uploadPlugin',
      method: 'PUT',
      path: ONE,
      summary: "Checks a tar or tar.gz of a plugin's folder, and makes it live, or starts a trial of it",
      query: z.strictObject({ percent: z.coerce.number().gt(0).max(100).default(100) }),
      consumes: 'application/gzip',
      result: statusSchema,
      async handle({ context, request, params: { name = '' }, query, tenant: findTenant }) {
        const tenant = findTenant();
        const { sourceSize } = tenant.settingsOf(name).limits;
        if (!NAME.test(name)) throw new ApiError(400, `a plugin's name must be ${NAME_RULE}`);
        if (uploading.has(tenant)) throw new ApiError(429, "another upload of the tenant's is under way; try again");
        uploading.add(tenant);
        try {
          const archive = await readBody(request, sourceSize);
          if (!archive) throw new ApiError(413, `the archive is larger than ${sourceSize} bytes (limits.sourceSize)`);
          const upload = (): Promise<Plugin> => context.registry.upload(tenant, name, archive, query.percent);
          const plugin = await context.replicator.plugin(tenant, name, upload, archive);
          await restoreNames(context, plugin);
          return statusOf(plugin);
        } finally {
          uploading.delete(tenant);
        }
      },
    }),
    route({
      id: 'deletePlugin',
      method: 'DELETE',
      path: ONE,
      summary: "Deletes a plugin's folder and its stored versions. Its calls drain; its conf and its store stay",
      result: statusSchema,
      async handle({ context, plugin: find }) {
        const plugin = find();
        await context.replicator.plugin(plugin.tenant, plugin.name, () => context.registry.delete(plugin));
        await restoreNames(context, plugin);
        return statusOf(plugin);
      },
    }),
    route({
      id: 'listVersions',
      method: 'GET',
      path: `${ONE}/versions`,
      summary: 'Its stored versions, oldest first',
      result: z.array(versionSchema),
      handle: ({ plugin }) => versionsOf(plugin()),
    }),
    route({
      id: 'rollBack',
      method: 'POST',
      path: `${ONE}/rollback`,
      summary: 'Makes a stored version the live one. With none named, it ends the trial, or else goes back by one',
      body: z.strictObject({ version: z.int().optional() }),
      result: statusSchema,
      handle: ({ context, plugin, body: { version } }) =>
        changedForAll(context, plugin(), (rollout) =>
          version === undefined ? rollout.rollBack() : rollout.shift(version, 100),
        ),
    }),
    route({
      id: 'setTraffic',
      method: 'PUT',
      path: `${ONE}/traffic`,
      summary: 'Gives a stored version a share of new dialogues. At 100 it becomes the live one; at 0 its trial ends',
      body: z.strictObject({ version: z.int(), percent: z.number().min(0).max(100) }),
      result: statusSchema,
      handle: ({ context, plugin, body }) =>
        changedForAll(context, plugin(), (rollout) => rollout.shift(body.version, body.percent)),
    }),
    route({
      id: 'release',
      method: 'POST',
      path: `${ONE}/release`,
      summary: 'Releases a plugin from quarantine, and lets it share a runner again',
      isOperatorsOnly: true,
      result: statusSchema,
      handle: ({ context, plugin }) => changed(context, plugin(), () => plugin().release()),
    }),
  ];
}
