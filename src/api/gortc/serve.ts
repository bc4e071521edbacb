import type { FastifyReply, FastifyRequest } from 'fastify';
import { ApiCode, systemAnswer, type ApiAnswer } from '../../../sandbox/contract/boundary/api.ts';
import { mayManage } from '../../access/api-auth.ts';
import { DEFAULT_TENANT } from '../../config/schema.ts';
import { sendAnswer } from '../answer.ts';
import { deny } from '../api-error.ts';
import type { ApiThrottle } from '../api-throttle.ts';
import type { ApiContext } from '../context.ts';
import type { PluginHttpProxy } from '../plugin-http-proxy.ts';
import type { VersionedPath } from '../versioned-path.ts';
import { bind, listApis, listSlps, unbind } from './aliases.ts';
import { VIEWS } from './runtime.ts';
import { asJson, asText, type Report } from './text.ts';

const DEFAULT_ROWS = 1000;
const MAX_ROWS = 10_000;

interface Exchange {
  request: FastifyRequest;
  reply: FastifyReply;
  path: VersionedPath;
  context: ApiContext;
  proxy: PluginHttpProxy;
  throttle: ApiThrottle;
}

/** gortc's management routes. A path with no `/@<tenant>` refers to the token's tenant. */
export async function serveGortc(exchange: Exchange): Promise<FastifyReply> {
  const { request, reply, path, proxy } = exchange;
  const { caller } = request;
  const owner = path.tenant ?? (caller.role === 'tenant' ? caller.tenant : DEFAULT_TENANT);
  if (!mayManage(caller, owner)) throw deny(caller);
  return sendAnswer(reply, (await proxy.screen(request, path)) ?? (await answer(exchange, owner)));
}

async function answer({ request, path, context, throttle }: Exchange, owner: string): Promise<ApiAnswer> {
  const { method, caller, headers } = request;
  const { name, paras, query } = path;
  const tenant = context.tenants.get(owner);
  const wantsJson = /\bapplication\/json\b/i.test(headers.accept ?? '');
  const render = (report: Report): ApiAnswer => ({
    code: wantsJson ? ApiCode.ok : ApiCode.text,
    status: 'status' in report ? report.status : 200,
    headers: [['Vary', 'Accept']],
    text: wantsJson ? asJson(report) : asText(report),
  });
  if (!tenant || path.version !== 'v1' || name === 'slphost') return systemAnswer(ApiCode.noApi);

  if (name === 'runtime') {
    const view = VIEWS.get(paras);
    if (!view || method !== 'GET') return systemAnswer(view ? ApiCode.noMethod : ApiCode.noApi);
    const showsAll = caller.role === 'operator' && path.tenant === undefined;
    const limit = Math.min(Number(query.get('limit')) || DEFAULT_ROWS, MAX_ROWS);
    return throttle.run(caller, () => render(view(context, (other) => showsAll || other === tenant, limit)));
  }
  const kind = name === 'slpm' ? 'slp' : 'api';
  if (method === 'POST') return render(await bind(context, tenant, kind, paras, query.get('file') ?? ''));
  if (method === 'DELETE') return render(await unbind(context.aliases, tenant, kind, paras));
  if (method !== 'GET' || paras !== `${kind}s`)
    return systemAnswer(method === 'GET' ? ApiCode.noApi : ApiCode.noMethod);
  return throttle.run(caller, () => render((kind === 'slp' ? listSlps : listApis)(context.aliases, tenant)));
}
