import { DEFAULT_TENANT } from '../config/schema.ts';
import { BUILT_IN } from '../routing/target.ts';
import type { ApiContext } from './context.ts';

/** `[/@<tenant>]/<name>/<version>/<paras>` */
export interface VersionedPath {
  tenant: string | undefined;
  name: string;
  version: string;
  /** Decoded. */
  paras: string;
  segments: string[];
  query: URLSearchParams;
}

export function readPath(url: string): VersionedPath | undefined {
  const [, tenant, name, version = '', paras = '', query] =
    /^(?:\/(?:@|%40)([\w-]+))?\/([\w-]+)\/(v\d+)\/([^?]+)(?:\?(.*))?$/s.exec(url) ?? [];
  if (name === undefined) return undefined;
  try {
    const segments = paras.split('/').filter(Boolean).map(decodeURIComponent);
    return { tenant, name, version, segments, paras: decodeURIComponent(paras), query: new URLSearchParams(query) };
  } catch {
    return undefined;
  }
}

/**
 * Like {@link readPath}, but also resolves the short `paths` in a plugin's `plugin.json`. A short path that names no
 * tenant belongs to the tenant `home`.
 */
export function resolvePath(
  url: string,
  { tenants, plugins }: Pick<ApiContext, 'tenants' | 'plugins'>,
  home = DEFAULT_TENANT,
): VersionedPath | undefined {
  const [, tenant = home, short, query = ''] = /^(?:\/(?:@|%40)([\w-]+))?\/([\w-]+)\/?(\?.*)?$/s.exec(url) ?? [];
  if (short === undefined) return readPath(url);
  const owner = tenants.get(tenant);
  const plugin =
    owner &&
    plugins
      .of(owner)
      .values()
      .find(({ rollout }) => rollout.main.version?.manifest.paths.includes(short));
  const prefix = tenant === DEFAULT_TENANT ? '' : `/@${tenant}`;
  return plugin && readPath(`${prefix}/${plugin.name}/${plugin.apiVersions?.[0]}/${short}${query}`);
}

/** Whether an entry of `api.public` opens this route to callers with no token. */
export function isPublic(routes: string[], method: string, path: VersionedPath | undefined): boolean {
  // A path with `.` or `..` is never public: a plugin that resolves the dots could be led out of the public prefix.
  if (!path || BUILT_IN.includes(path.name) || /(^|[/\\])\.\.?([/\\]|$)/.test(path.paras)) return false;
  const text = `${path.tenant ? `/@${path.tenant}` : ''}/${path.name}/${path.version}/${path.paras}`;
  return routes.some((route) => {
    const pattern = route.replace(`${method} `, '');
    return pattern.endsWith('/*') ? text.startsWith(pattern.slice(0, -1)) : text === pattern;
  });
}
