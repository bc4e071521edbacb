import type { FastifyReply, FastifyRequest } from 'fastify';
import { ApiCode, systemAnswer, type ApiAnswer, type ApiCall } from '../../sandbox/contract/boundary/api.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import { mayManage } from '../access/api-auth.ts';
import { abortable } from '../base/abortable.ts';
import { DEFAULT_TENANT } from '../config/schema.ts';
import type { Plugin } from '../plugins/lifecycle/plugin.ts';
import { payloadOf } from '../services/payload.ts';
import type { Tenant } from '../tenants/tenant.ts';
import { sendAnswer } from './answer.ts';
import { readBody } from './body.ts';
import type { ApiContext } from './context.ts';
import { isPublic, type VersionedPath } from './versioned-path.ts';

const HANDLERS: Record<string, ApiCall['method'] | undefined> = {
  GET: 'get',
  POST: 'post',
  PUT: 'put',
  PATCH: 'patch',
  DELETE: 'delete',
};
const NO_BODY = Buffer.alloc(0);

/** An answer with `code` 4, whose status and text tell the caller what to do. */
function trouble(status: number, msg: string, retryAfter?: number): ApiAnswer {
  const headers: ApiAnswer['headers'] = retryAfter ? [['Retry-After', String(retryAfter)]] : [];
  return { code: ApiCode.failed, status, headers, text: JSON.stringify({ code: ApiCode.failed, msg }) };
}

const refused = ({ reason = '', retryAfter }: Refusal): ApiAnswer => trouble(503, reason, retryAfter);

/** Carries HTTP requests to plugins, and asks the operator's `access` plugin first. */
export class PluginHttpProxy {
  readonly #context: ApiContext;

  constructor(context: ApiContext) {
    this.#context = context;
  }

  async serve(request: FastifyRequest, reply: FastifyReply, path: VersionedPath): Promise<FastifyReply> {
    const { tenants, config, aliases, metrics } = this.#context;
    const { caller, method } = request;
    const owner = path.tenant ?? DEFAULT_TENANT;
    if (!mayManage(caller, owner) && !isPublic(config.current.api.public, method, path)) {
      metrics.accessRefusals.add('api');
      if (caller.role === 'stranger') reply.header('WWW-Authenticate', 'Bearer');
      return sendAnswer(reply, { ...systemAnswer(ApiCode.denied), status: caller.role === 'stranger' ? 401 : 403 });
    }
    const tenant = tenants.get(owner);
    const find = (): Plugin | undefined => tenant && aliases.find(tenant, 'api', `${path.name}.${path.version}`);
    const plugin = find();
    const answer = await this.#within(tenant ?? tenants.default, () => this.#call(request, path, plugin));
    // A plugin that was still loading has turned out not to be this API.
    if (plugin && answer.code === ApiCode.noMethod && !find()) return sendAnswer(reply, systemAnswer(ApiCode.noApi));
    plugin?.scope.reporter.stats.requests.add(`${Math.trunc(answer.status / 100)}xx`);
    return sendAnswer(reply, answer, (why) => plugin?.scope.reporter.line('warn', {}, `API: ${why}`));
  }

  /**
   * Asks `access` about a request to a built-in API, without the body. Returns the answer to send if the request is
   * refused.
   */
  async screen(request: FastifyRequest, path: VersionedPath): Promise<ApiAnswer | undefined> {
    const { tenants } = this.#context;
    const { caller } = request;
    if (!this.#access) return undefined;
    const ask = (): Promise<ApiAnswer | undefined> => this.#askAccess(request, path, NO_BODY);
    return caller.role === 'tenant' ? this.#within(tenants.get(caller.tenant) ?? tenants.default, ask) : ask();
  }

  /**
   * Counts a request against the tenant's limits while `work` runs, which includes reading the body and asking
   * `access`.
   */
  async #within<Result>(tenant: Tenant, work: () => Promise<Result>): Promise<Result | ApiAnswer> {
    const refusal =
      tenant.quota.requests >= tenant.settings.limits.requests ? tenant.overloaded('requests') : tenant.quota.admit({});
    if (refusal) return refused(refusal);
    tenant.quota.requests++;
    try {
      return await work();
    } finally {
      tenant.quota.requests--;
    }
  }

  async #call(request: FastifyRequest, path: VersionedPath, plugin: Plugin | undefined): Promise<ApiAnswer> {
    const handler = HANDLERS[request.method];
    if (this.#context.isDraining()) return trouble(503, 'The server is shutting down', 5);
    const body = plugin && handler ? await readBody(request, plugin.scope.limits.requestSize) : NO_BODY;
    if (!body) {
      plugin?.scope.reporter.limitHit('requestSize');
      return trouble(413, `The body is larger than ${plugin?.scope.limits.requestSize} bytes (limits.requestSize)`);
    }
    const denial = await this.#askAccess(request, path, body);
    if (denial) return denial;
    if (!plugin) return systemAnswer(ApiCode.noApi);
    if (!handler) return systemAnswer(ApiCode.noMethod);
    return this.#ask(plugin, this.#callOf(handler, request, path, body), request.method);
  }

  /** An `access` plugin that is broken, slow or exports no API denies every request. */
  async #askAccess(request: FastifyRequest, path: VersionedPath, body: Buffer): Promise<ApiAnswer | undefined> {
    const access = this.#access;
    if (!access) return undefined;
    const call = this.#callOf('post', request, path, body);
    if (request.headers.cookie) call.headers.cookie = request.headers.cookie;
    if ((await this.#ask(access, call, request.method)).code === ApiCode.ok) return undefined;
    this.#context.metrics.accessRefusals.add('api');
    return systemAnswer(ApiCode.denied);
  }

  get #access(): Plugin | undefined {
    const { aliases, tenants, plugins } = this.#context;
    if (aliases.isRemoved(tenants.default, 'api', 'access.v1')) return undefined;
    return aliases.find(tenants.default, 'api', 'access.v1') ?? plugins.of(tenants.default).get('access');
  }

  async #ask(plugin: Plugin, call: ApiCall, method: string): Promise<ApiAnswer> {
    const { limits, reporter } = plugin.scope;
    const overdue = new AbortController();
    const timer = this.#context.clock.after(limits.requestTime, () => overdue.abort());
    try {
      const { signal } = overdue;
      const serving =
        this.#context.cluster?.api.serve(plugin, call, method, signal) ?? plugin.serve(call, method, signal);
      const outcome = await abortable(serving, signal);
      return 'status' in outcome ? outcome : refused(outcome);
    } catch (error) {
      if (!overdue.signal.aborted) throw error;
      reporter.limitHit('requestTime');
      return systemAnswer(ApiCode.failed);
    } finally {
      timer.cancel();
    }
  }

  #callOf(method: ApiCall['method'], request: FastifyRequest, path: VersionedPath, body: Buffer): ApiCall {
    const { url, caller, socket } = request;
    const gate = this.#context.gate();
    const headers = Object.entries(request.headers)
      .map(([name, value]) => [name, [value].flat().join(', ')] as const)
      .filter(([name, value]) => name !== 'cookie' && !gate.holdsToken(value));
    return {
      method,
      url,
      version: path.version,
      paras: path.paras,
      segments: path.segments,
      query: Object.fromEntries(path.query),
      headers: Object.fromEntries(headers),
      body: payloadOf(body),
      remoteAddress: socket.remoteAddress ?? '',
      caller: caller.role === 'operator' || caller.role === 'tenant' ? caller.role : 'anonymous',
    };
  }
}
