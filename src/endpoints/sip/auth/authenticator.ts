import type { Tally } from '../../../../metrics/stats.ts';
import { quoted, readSipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { useridFault } from '../../../access/client-auth.ts';
import { clientNetwork, isLoopback } from '../../../base/addresses.ts';
import { RateLimiter } from '../../../base/rate-limiter.ts';
import type { Config } from '../../../config/schema.ts';
import { accountsOf, type Account } from '../../../config/sip.ts';
import { domainOf } from '../../../config/units.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Tenants } from '../../../tenants/tenants.ts';
import { toBytes, toText, type SipMessage } from '../syntax/message.ts';
import { header } from '../syntax/write.ts';
import type { SipRefusal } from '../transaction/incoming-request.ts';
import type { Flow } from '../transport/flow.ts';
import { trunkId, trunkOf } from '../trunks/matching.ts';
import type { SipContext } from '../user-agent/context.ts';
import { algorithmOf, proofOf, readDigest, type Digest } from './digest.ts';
import { isSame, Nonces } from './nonces.ts';

/** A user or a trunk. */
export interface Identity {
  id: string;
  tenant: Tenant;
  /** The trunk's name, if it is a trunk. */
  trunk?: string;
  /** The password with which the user has authenticated, if it has. */
  password?: string;
}

/** For one user at one address: a burst of 10 wrong passwords is allowed, and then one every 6 s. */
const GUESSES = 10;
const SECONDS_PER_GUESS = 6;
/** An office may share one address, so all of a tenant's users there together get this many times as much. */
const USERS_AT_AN_ADDRESS = 20;
const MAX_GUESSERS = 10_000;

const WRONG: SipRefusal = { code: 403, reason: 'The user name or the password is wrong' };

/** Identifies the sender of a request that is outside any dialogue. No credentials go into the log. */
export class Authenticator {
  readonly #context: SipContext;
  readonly #tenants: Tenants;
  readonly #refusals: Tally;
  readonly #nonces: Nonces;
  readonly #guessers = new Map<string, RateLimiter>();
  #accounts = new Map<string, Account>();

  constructor(context: SipContext, tenants: Tenants, refusals: Tally) {
    this.#context = context;
    this.#tenants = tenants;
    this.#refusals = refusals;
    this.#nonces = new Nonces(context.clock);
  }

  configure(config: Config): void {
    this.#accounts = new Map([...accountsOf(config)].map((account) => [account.login, account]));
  }

  hasAccount(userid: string): boolean {
    return this.#accounts.has(userid);
  }

  /**
   * Whether a sender's claimed identity is accepted. As for JSIP, no authentication may be configured, and the ports
   * must be on loopback unless the operator has written `auth: none`.
   */
  allowsUnauthenticated(tenant: Tenant): boolean {
    const { auth, sip } = this.#context.config.current;
    const isPrivate = [sip?.udp, sip?.tcp, sip?.tls, sip?.ws, sip?.wss].every((at) => !at || isLoopback(at.host));
    const { jwt, authUrl } = tenant.settings.auth;
    return this.#accounts.size === 0 && !jwt && !authUrl && (isPrivate || auth.isWaived === true);
  }

  /** The identity that a user or a trunk would have if it authenticated now. */
  identityOf(tenant: Tenant, id: string, trunk: string | undefined): Identity {
    return trunk === undefined
      ? { id, tenant, password: this.#accounts.get(id)?.password.value }
      : { id, tenant, trunk };
  }

  /** Whether an identity that was admitted earlier is still valid under the current configuration. */
  stillAdmits({ id, tenant, trunk, password }: Identity): boolean {
    if (this.#tenants.get(tenant.name) !== tenant) return false;
    if (trunk !== undefined) return Object.hasOwn(tenant.settings.sip.trunks, trunk);
    if (this.#tenants.of(id) !== tenant) return false;
    return password === undefined
      ? this.allowsUnauthenticated(tenant)
      : this.#accounts.get(id)?.password.value === password;
  }

  identify(request: SipMessage, flow: Flow): Identity | SipRefusal {
    // A trunk may be a proxy that relays its users' registrations, so a REGISTER is never identified by address.
    const isRegister = request.method === 'REGISTER';
    const trunk = isRegister ? undefined : trunkOf(this.#context.trunks.all, request, flow);
    if (trunk) return { id: trunkId(trunk.name), tenant: trunk.tenant, trunk: trunk.name };
    const uri = readSipUri((isRegister ? request.to : request.from).uri);
    const id = uri ? this.#context.addresses.userOf(uri) : '';
    const tenant = this.#tenants.of(id);
    if (this.allowsUnauthenticated(tenant)) {
      const fault = useridFault(id);
      return fault ? { code: 400, reason: `${isRegister ? 'To' : 'From'} names no user` } : { id, tenant };
    }
    // A CANCEL cannot be challenged, since it cannot be sent again with credentials (RFC 3261 §22.1).
    if (request.method === 'CANCEL') return { code: 481 };
    if (this.#accounts.size === 0) return this.#refuse(tenant, flow, { code: 403, reason: 'You are no trunk of ours' });
    const known = this.#authenticate(request, flow, this.#realmOf(id, tenant));
    if ('code' in known || known.trunk !== undefined) return known;
    const isAnonymous = !isRegister && uri?.user.toLowerCase() === 'anonymous';
    if (isAnonymous || (uri && this.#context.addresses.of(known.tenant).userOf(uri) === known.id)) return known;
    return this.#refuse(
      known.tenant,
      flow,
      { code: 403, reason: `${isRegister ? 'To' : 'From'} is not your own address` },
      known.id,
    );
  }

  /** The realm of a challenge: the sender's domain if it is one of the tenant's, and otherwise the host's realm. */
  #realmOf(userid: string, { name }: Tenant): string {
    const { realm, tenants } = this.#context.config.current;
    const domain = domainOf(userid);
    return tenants[name]?.domains.find((each) => each.toLowerCase() === domain) ?? realm;
  }

  #authenticate(request: SipMessage, flow: Flow, realm: string): Identity | SipRefusal {
    const { headers, method } = request;
    const digests = [...headers.all('Authorization'), ...headers.all('Proxy-Authorization')].map(readDigest);
    const digest = digests.find((each) => each?.nonce && this.#nonces.isFresh(each.nonce, flow.address));
    if (!digest) return this.#challenge(method, flow, realm, digests.length > 0);

    const account = this.#accountOf(digest);
    const tenant = this.#tenants.get(account?.tenant ?? '') ?? this.#tenants.of(toText(digest.realm ?? ''));
    const source = `${clientNetwork(flow.address)} ${tenant.name}`;
    const guesser = `${source} ${(account?.login ?? digest.username)?.slice(0, 256)}`;
    if (Math.max(this.#guesses(guesser, 0), this.#guesses(source, 0)) >= GUESSES)
      return this.#refuse(tenant, flow, { code: 503, reason: 'Too many wrong passwords', retryAfter: 60 });
    const algorithm = algorithmOf(digest);
    const password = account?.password.value ?? '';
    const isOffered = algorithm && this.#context.config.current.sip?.digest.includes(algorithm);
    const isRight = isOffered && isSame(digest.response ?? '', proofOf(digest, algorithm, method, password));
    if (!account || !isRight || (digest.qop ?? 'auth') !== 'auth') {
      this.#guesses(guesser, 1);
      this.#guesses(source, 1 / USERS_AT_AN_ADDRESS);
      return this.#refuse(tenant, flow, WRONG, account?.login);
    }
    const count = digest.qop === undefined ? Infinity : parseInt(digest.nc ?? '', 16);
    if (!this.#nonces.spend(digest.nonce ?? '', count)) return this.#challenge(method, flow, realm, true);
    const { trunk, login } = account;
    return trunk === undefined ? { id: login, tenant, password } : { id: trunkId(trunk), tenant, trunk };
  }

  /** The digest's user name may be `alice`, `alice@domain`, or a trunk's user name. */
  #accountOf({ username = '', realm = '' }: Digest): Account | undefined {
    const { addresses } = this.#context;
    const name = toText(username);
    const uri = readSipUri(`sip:${name.includes('@') ? name : `${name}@${toText(realm)}`}`);
    return (
      (uri && this.#accounts.get(addresses.userOf({ ...uri, user: toBytes(uri.user) }))) ?? this.#accounts.get(name)
    );
  }

  #challenge(method: string, flow: Flow, realm: string, isStale: boolean): SipRefusal {
    const [code, name] = method === 'REGISTER' ? [401, 'WWW-Authenticate'] : [407, 'Proxy-Authenticate'];
    const common = `Digest realm=${toBytes(quoted(realm))}, nonce="${this.#nonces.issue(flow.address)}", qop="auth"`;
    const lines = (this.#context.config.current.sip?.digest ?? []).map((algorithm) =>
      header(name, `${common}, algorithm=${algorithm}${isStale ? ', stale=true' : ''}`),
    );
    return { code, lines: lines.join('') };
  }

  /** Records `more` wrong passwords, and returns how many the rate limiter still counts. */
  #guesses(guesser: string, more: number): number {
    const guessers = this.#guessers;
    const limiter = guessers.get(guesser) ?? new RateLimiter();
    if (more > 0) guessers.set(guesser, limiter);
    if (guessers.size > MAX_GUESSERS) guessers.delete(guessers.keys().next().value as string);
    return Math.ceil(limiter.spend(more, 1 / SECONDS_PER_GUESS, this.#context.clock.now()) / SECONDS_PER_GUESS - 0.5);
  }

  #refuse(tenant: Tenant, { address }: Flow, refusal: SipRefusal, userid?: string): SipRefusal {
    this.#refusals.add('sip');
    tenant.throttledLog.warn(`sip ${refusal.code}`, { address, userid }, `refused a SIP request: ${refusal.reason}`);
    return refusal;
  }
}
