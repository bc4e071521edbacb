import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../base/operator-error.ts';
import { loadSettings } from '../config/load.ts';
import { DEFAULT_TENANT, type Config } from '../config/schema.ts';
import { showAddress } from '../config/units.ts';

export interface RemoteOptions {
  root: string;
  api?: string;
  token?: string;
  tenant?: string;
  json?: boolean;
}

const BUSY_RETRIES = 30;

/** Where a host with this configuration can be reached from its own machine. */
export function urlOf(scheme: 'http' | 'ws', { listen, tls }: Pick<Config['api'], 'listen' | 'tls'>): string {
  const host = { '0.0.0.0': '127.0.0.1', '::': '::1' }[listen.host] ?? listen.host;
  return `${scheme}${tls ? 's' : ''}://${showAddress({ ...listen, host })}`;
}

/** The management API of a running host. */
export class Remote {
  readonly #url: string;
  readonly #token: string | undefined;
  readonly #tenant: string | undefined;

  /**
   * Without `--api`, the root's configuration gives the address, and the operator's token if that secret can be read.
   */
  static async from({ root, api, token, tenant }: RemoteOptions): Promise<Remote> {
    if (api !== undefined) return new Remote(api.includes('://') ? api : `http://${api}`, token, tenant);
    const config = await loadSettings(root);
    await config.auth.operatorToken?.read(root).catch(() => undefined);
    return new Remote(urlOf('http', config.api), token ?? config.auth.operatorToken?.value, tenant);
  }

  private constructor(url: string, token: string | undefined, tenant: string | undefined) {
    if (token && !/^[!-~]+$/.test(token.trim())) throw new OperatorError('the token must be ASCII, with no spaces');
    this.#url = url.replace(/\/+$/, '');
    this.#token = token?.trim();
    this.#tenant = tenant;
  }

  /** The plugin's path in the API. Without `--tenant`, the tenant is the token's. */
  async pathOf(plugin: string): Promise<string> {
    const tenant = this.#tenant ?? (await this.json<{ tenant?: string }>('GET', '/caller')).tenant ?? DEFAULT_TENANT;
    return `/tenants/${encodeURIComponent(tenant)}/plugins/${encodeURIComponent(plugin)}`;
  }

  async json<Result>(method: string, path: string, body?: Uint8Array | object): Promise<Result> {
    const response = await this.request(method, path, body);
    return (await response.json().catch(() => {
      throw new OperatorError(`${this.#url} does not answer like a slphost`);
    })) as Result;
  }

  async request(method: string, path: string, body?: Uint8Array | object, retries = BUSY_RETRIES): Promise<Response> {
    const isArchive = body instanceof Uint8Array;
    const response = await fetch(`${this.#url}/slphost/v1${path}`, {
      method,
      redirect: 'error',
      headers: {
        ...(this.#token && { Authorization: `Bearer ${this.#token}` }),
        ...(body && { 'Content-Type': isArchive ? 'application/gzip' : 'application/json' }),
      },
      body: isArchive ? body : body && JSON.stringify(body),
    }).catch((error: unknown) => {
      const { cause, message } = error as Error & { cause?: NodeJS.ErrnoException };
      throw new OperatorError(`cannot reach a host at ${this.#url}: ${cause?.code ?? cause?.message ?? message}`, 3);
    });
    if (response.ok) return response;
    const { error, msg } = (await response.json().catch(() => ({}))) as { error?: string; msg?: string };
    if (response.status === 429 && retries > 0)
      return sleep(1000).then(() => this.request(method, path, body, retries - 1));
    if (response.status === 401)
      throw new OperatorError('the host needs a valid token: give --token, or set SLPHOST_TOKEN');
    throw new OperatorError(error ?? msg ?? `${this.#url} answered ${response.status}`);
  }
}
