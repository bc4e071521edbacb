import { createHash } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Config } from '../config/schema.ts';
import { hasApiTokens } from '../config/validate.ts';
import { crossSite, foreignHost, type HttpRefusal } from './browser-guard.ts';

/** Who calls the API. A `stranger` has shown no token that we know. */
export type Caller = { role: 'operator' | 'scraper' | 'stranger' } | { role: 'tenant'; tenant: string };

export function bearerToken({ authorization = '' }: IncomingHttpHeaders): string | undefined {
  return /^Bearer +(\S+)$/i.exec(authorization)?.[1];
}

/** Tokens are looked up by their hashes, so that the time of a look-up reveals nothing about them. */
const digest = (token: string): string => createHash('sha256').update(token).digest('hex');

/** Identifies API callers by the tokens of one configuration. */
export class ApiGate {
  readonly #callers = new Map<string, Caller>();
  readonly #isOpen: boolean;
  readonly #isWaived: boolean;

  constructor(config: Config) {
    const { auth, tenants } = config;
    this.#isOpen = !hasApiTokens(config);
    this.#isWaived = auth.isWaived ?? false;
    if (auth.operatorToken) this.#callers.set(digest(auth.operatorToken.value), { role: 'operator' });
    if (auth.scrapeToken) this.#callers.set(digest(auth.scrapeToken.value), { role: 'scraper' });
    for (const [tenant, { token }] of Object.entries(tenants))
      if (token) this.#callers.set(digest(token.value), { role: 'tenant', tenant });
  }

  /** Whether a header's value is one of the tokens, alone or after a scheme. */
  holdsToken(value: string): boolean {
    return !this.#isOpen && this.#callers.has(digest(value.slice(value.lastIndexOf(' ') + 1)));
  }

  /** With no token configured, whoever can reach the port is the operator. */
  identify(headers: IncomingHttpHeaders): Caller | HttpRefusal {
    if (!this.#isOpen) return this.#callers.get(digest(bearerToken(headers) ?? '')) ?? { role: 'stranger' };
    return (this.#isWaived ? undefined : foreignHost(headers)) ?? crossSite(headers) ?? { role: 'operator' };
  }
}

export function mayManage(caller: Caller, tenant: string): boolean {
  return caller.role === 'operator' || (caller.role === 'tenant' && caller.tenant === tenant);
}
