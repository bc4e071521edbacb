import type { ApiAnswer, ApiCall } from '../../../sandbox/contract/boundary/api.ts';
import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import { abortable } from '../../base/abortable.ts';
import type { Plugin } from '../../plugins/lifecycle/plugin.ts';
import { BEHIND } from '../../routing/router.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { ClusterContext } from '../context.ts';
import { NODE_UNREACHABLE } from '../dialogues/edge.ts';
import type { Partitions } from '../membership/partitions.ts';
import type { Question } from '../membership/protocol.ts';

type Outcome = ApiAnswer | Refusal;

/**
 * Forwards an HTTP request to the node that owns its partition. The receiving node has already admitted the request.
 */
export class HttpForwarder {
  readonly #context: ClusterContext;
  readonly #partitions: Partitions;

  constructor(context: ClusterContext, partitions: Partitions) {
    this.#context = context;
    this.#partitions = partitions;
  }

  async serve(plugin: Plugin, call: ApiCall, method: string, overdue: AbortSignal): Promise<Outcome> {
    const { tenant, name } = plugin;
    const partition = plugin.partitionOfCall(call);
    const owner = partition === undefined ? 'here' : this.#partitions.ownerOf(partition);
    if (owner === 'here') return plugin.serve(call, method, overdue);
    if (owner instanceof Promise)
      return (await owner) && !overdue.aborted ? this.serve(plugin, call, method, overdue) : NODE_UNREACHABLE;
    if (owner === 'unreachable' || !owner.takesMoreOf(tenant)) return NODE_UNREACHABLE;
    const outcome = await owner.ask(['serve', tenant.name, name, call, method], overdue, tenant);
    return (outcome as Outcome | null | undefined) ?? NODE_UNREACHABLE;
  }

  /** Serves a request that another node has forwarded. Both nodes enforce `limits.requestTime`. */
  async answer([, owner, name, call, method]: Extract<Question, ['serve', ...unknown[]]>): Promise<{
    answer: Outcome | undefined;
    tenant?: Tenant;
  }> {
    const tenant = this.#context.tenants.get(owner);
    const plugin = tenant && this.#context.plugins.of(tenant).get(name);
    if (!plugin) return { answer: BEHIND };
    const overdue = new AbortController();
    const timer = setTimeout(() => overdue.abort(), plugin.scope.limits.requestTime);
    const answer = await abortable(plugin.serve(call, method, overdue.signal), overdue.signal).catch(() => undefined);
    clearTimeout(timer);
    return { answer, tenant: plugin.tenant };
  }
}
