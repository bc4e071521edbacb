import type { IncomingMessage } from 'node:http';
import { createRemoteJWKSet, decodeJwt, errors, jwtVerify, type JWTVerifyGetKey } from 'jose';
import { Agent } from 'undici';
import type { Tally } from '../../metrics/stats.ts';
import { abortable } from '../base/abortable.ts';
import type { ClientAuth, LiveConfig } from '../config/schema.ts';
import { showAddress } from '../config/units.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import { bearerToken } from './api-auth.ts';
import { screenWebSocket, type HttpRefusal } from './browser-guard.ts';

export interface Admission {
  userid: string;
  tenant: Tenant;
  isAuthenticated: boolean;
}

const MAX_USERID_LENGTH = 256;
/** The most connections to each `authUrl`. Further requests wait for a free one, within their time-out. */
const AUTH_CONNECTIONS = 64;
const CLOCK_TOLERANCE_S = 5;

const NO_JWT: HttpRefusal = { status: 401, text: 'a JWT with a subject is needed, as ?token=… or as a bearer token' };

export function useridFault(userid: string): HttpRefusal | undefined {
  if (userid === '') return { status: 400, text: 'userid is missing: open /rtc?userid=alice@example.com' };
  if (/^trunk:[^@]*$/.test(userid)) return { status: 400, text: 'a userid like trunk:name is that of a SIP trunk' };
  if (userid.length <= MAX_USERID_LENGTH && !/\p{Cc}/u.test(userid)) return undefined;
  return { status: 400, text: `userid must be at most ${MAX_USERID_LENGTH} characters, with no control characters` };
}

/** Decides who may open a JSIP connection, and as whom. No token or header of a client's goes into the log. */
export class ClientGate {
  readonly #config: LiveConfig;
  readonly #tenants: Tenants;
  readonly #refusals: Tally;
  readonly #agent = new Agent({ connections: AUTH_CONNECTIONS });
  /** A reload makes new settings, and so fetches each JWKS afresh. */
  readonly #keySets = new WeakMap<object, JWTVerifyGetKey>();

  constructor(config: LiveConfig, tenants: Tenants, refusals: Tally) {
    this.#config = config;
    this.#tenants = tenants;
    this.#refusals = refusals;
  }

  async admit(request: IncomingMessage, query: URLSearchParams): Promise<Admission | HttpRefusal> {
    const token = bearerToken(request.headers) ?? query.get('token') ?? undefined;
    const userid = query.get('userid') || subjectOf(token);
    if (!userid && this.#config.current.auth.jwt) return this.#refuse(this.#tenants.default, NO_JWT);
    const fault = useridFault(userid);
    if (fault) return fault;

    // The userid is not verified yet, but it selects the tenant whose keys must verify it.
    const tenant = this.#tenants.of(userid);
    const { auth } = tenant.settings;
    // Read as a URI, `boss@x;y=@acme` is a user of x, for whom acme's keys cannot vouch.
    if (tenant.settings.hasOwnAuth && /[;,<>\s]|@.*@/.test(userid))
      return this.#refuse(tenant, { status: 400, text: 'userid must be a plain user@domain' });
    const isAuthenticated = Boolean(auth.jwt ?? auth.authUrl);
    const refusal =
      screenWebSocket(request.headers, this.#config.current, isAuthenticated) ??
      (await this.#authenticate(auth, request, userid, token));
    if (refusal) return this.#refuse(tenant, refusal);
    if (this.#tenants.of(userid) !== tenant) return { status: 503, text: 'the configuration has changed; try again' };
    return { userid, tenant, isAuthenticated };
  }

  close(): Promise<void> {
    return this.#agent.destroy();
  }

  /** If both `jwt` and `authUrl` are configured, passing either is enough. */
  async #authenticate(
    { jwt, authUrl }: ClientAuth,
    request: IncomingMessage,
    userid: string,
    token: string | undefined,
  ): Promise<HttpRefusal | undefined> {
    const refusal = jwt && (token ? await this.#verify(jwt, token, userid) : NO_JWT);
    return authUrl && (refusal || !jwt) ? this.#ask(authUrl, request) : refusal;
  }

  async #verify(jwt: NonNullable<ClientAuth['jwt']>, token: string, subject: string): Promise<HttpRefusal | undefined> {
    const { secret, jwks = '', issuer, audience } = jwt;
    const { timeout: timeoutDuration, jwksTime: cacheMaxAge } = this.#config.current.auth;
    let keys = this.#keySets.get(jwt);
    keys ??= secret
      ? () => Buffer.from(secret.value)
      : createRemoteJWKSet(new URL(jwks), { timeoutDuration, cacheMaxAge });
    this.#keySets.set(jwt, keys);
    const algorithms = secret && ['HS256', 'HS384', 'HS512'];
    try {
      await jwtVerify(token, keys, { algorithms, subject, issuer, audience, clockTolerance: CLOCK_TOLERANCE_S });
      return undefined;
    } catch (error) {
      if (error instanceof errors.JWTExpired) return unauthorised('the JWT has expired');
      if (error instanceof errors.JWTClaimValidationFailed) return unauthorised(`the JWT's ${error.claim} is wrong`);
      const isTokensFault = error instanceof errors.JOSEError && !/GENERIC|JWKS_(TIMEOUT|INVALID)/.test(error.code);
      return isTokensFault || secret
        ? unauthorised('the JWT is not valid')
        : { status: 503, text: 'the keys to check a JWT with cannot be fetched (auth.jwt.jwks)' };
    }
  }

  async #ask(authUrl: string, { socket, url, headersDistinct }: IncomingMessage): Promise<HttpRefusal | undefined> {
    const { origin, pathname, search } = new URL(authUrl);
    const question = {
      type: 'ws',
      remoteaddr: showAddress({ host: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 }),
      url,
      headers: Object.fromEntries(Object.entries(headersDistinct).map(([name, values]) => [capitalised(name), values])),
    };
    const signal = AbortSignal.timeout(this.#config.current.auth.timeout);
    try {
      const asked = this.#agent.request({
        origin,
        path: pathname + search,
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify(question),
        signal,
      });
      const { statusCode, body } = await abortable(asked, signal);
      body.dump().catch(() => undefined);
      return statusCode === 200 ? undefined : { status: 403, text: `authUrl answered ${statusCode}` };
    } catch {
      return { status: 503, text: signal.aborted ? 'authUrl did not answer in time' : 'authUrl cannot be reached' };
    }
  }

  #refuse(tenant: Tenant, refusal: HttpRefusal): HttpRefusal {
    this.#refusals.add('rtc');
    tenant.throttledLog.warn(`access ${refusal.status}`, {}, `refused a connection: ${refusal.text}`);
    return refusal;
  }
}

const unauthorised = (text: string): HttpRefusal => ({ status: 401, text });

const capitalised = (name: string): string => name.replace(/(^|-)[a-z]/g, (start) => start.toUpperCase());

function subjectOf(token: string | undefined): string {
  try {
    const { sub } = decodeJwt(token ?? '');
    return typeof sub === 'string' ? sub : '';
  } catch {
    return '';
  }
}
