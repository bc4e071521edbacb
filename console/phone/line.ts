import type { HostStatus, PluginStatus } from '../../src/api/routes/shapes.ts';
import { connect, type Client } from '../../src/sdk/client/index.ts';

/** The host knows its port, and the page knows under which name it is reached. */
export function addressOf({ rtc }: HostStatus): string {
  return Object.assign(new URL(rtc), { hostname: location.hostname }).href;
}

export function tenantOf({ tenants }: HostStatus, userid: string): HostStatus['tenants'][number] | undefined {
  return tenants.find(({ domain }) => userid.endsWith(`@${domain}`)) ?? tenants[0];
}

export function slpsOf(plugins: PluginStatus[], tenant: string | undefined): string[] {
  return plugins.filter((each) => each.tenant === tenant && each.roles.includes('slp')).map(({ name }) => name);
}

export async function openLine(url: string, userid: string, token = ''): Promise<Client> {
  try {
    return await connect({ url, userid, token: token.trim() || undefined });
  } catch {
    throw new Error(`Cannot connect to ${url} as ${userid}. The host’s log says why, if it has refused.`);
  }
}
