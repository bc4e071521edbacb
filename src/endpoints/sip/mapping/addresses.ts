/** Converts URIs between SIP and JSIP. */
import { isIP } from 'node:net';
import { escapeUser, isNumber, normalUser } from '../../../../sandbox/contract/protocol/address.ts';
import type { LocalSip } from '../../../../sandbox/contract/protocol/sip-local.ts';
import {
  HOST_PORT,
  readAddress,
  readSipUri,
  readValue,
  writeAddress,
  writeParams,
  writeSipUri,
  type SipParams,
  type SipUri,
} from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { readUri } from '../../../../sandbox/contract/protocol/uri.ts';
import type { LiveConfig } from '../../../config/schema.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import { toBytes, toText, type Bytes } from '../syntax/message.ts';

/** These parameters only say how to reach the next hop, so they are not passed to JSIP. */
const HOP_PARAMS = new Set(['transport', 'ob', 'maddr', 'ttl', 'rinstance']);

function unescapeUser(user: Bytes): string {
  if (!/[^\w.+-]/.test(user)) return user;
  const text = toText(user.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16))));
  return escapeUser(text);
}

export class Addresses {
  readonly #local: LocalSip;
  readonly #config: LiveConfig;
  readonly #tenant: Tenant | undefined;

  constructor(local: LocalSip, config: LiveConfig, tenant?: Tenant) {
    this.#tenant = tenant;
    this.#local = local;
    this.#config = config;
  }

  get realm(): string {
    return this.#tenant?.settings.homeDomain ?? this.#config.current.realm;
  }

  /** The mapping for one tenant's endpoints, to whom the host's addresses stand for the tenant's home domain. */
  of(tenant: Tenant): Addresses {
    return new Addresses(this.#local, this.#config, tenant);
  }

  /** Whether a host and port are ours. A port on which we do not listen belongs to another program. */
  isOurs(host: string, port: number): boolean {
    const { hostnames, points } = this.#local;
    const isNamed =
      host === this.realm.toLowerCase() || (hostnames.includes(host) && host !== this.#config.current.realm);
    return isNamed && (port === 0 || points.some((point) => point.port === port));
  }

  /** The user or domain that a URI names, whatever its port and its spelling. */
  userOf({ scheme, user, host, params }: SipUri): string {
    const context = params['phone-context'];
    const name = normalUser(unescapeUser(user), typeof context === 'string' ? [`phone-context=${context}`] : []) ?? '';
    return `${name && `${name}@`}${scheme === 'tel' || this.isOurs(host, 0) ? this.realm : host}`;
  }

  /**
   * Converts `From` or `To`. Plugins compare these, so the port, which means nothing there (RFC 3261 §19.1.1), and the
   * parameters, which vary, are dropped.
   */
  partyToJsip(uri: Bytes): string {
    const parts = readSipUri(uri);
    return parts ? this.toJsip({ ...parts, port: 0, params: {} }) : toText(uri);
  }

  /** The same for an asserted identity, but a local number is completed first. Without its context it is another number. */
  identityToJsip(uri: Bytes): string {
    const parts = /phone-context=/i.test(uri) ? readSipUri(uri) : undefined;
    const user = parts && this.userOf(parts).split('@', 1).join();
    return parts && user?.startsWith('+')
      ? this.toJsip({ ...parts, user, port: 0, params: {} })
      : this.partyToJsip(uri);
  }

  /** The parameters that {@link partyToJsip} drops, and that say something about the party, such as `;verstat=…`. */
  paramsOf(uri: Bytes): string {
    if (!uri.includes(';')) return '';
    const { params = {} } = readSipUri(uri) ?? {};
    return toText(
      writeParams(
        Object.fromEntries(Object.entries(params).filter(([name]) => !HOP_PARAMS.has(name) && name !== 'user')),
      ),
    );
  }

  toJsip({ scheme, user, host, port, params }: SipUri): string {
    const hostPort = this.isOurs(host, port) ? this.realm : port === 0 ? host : `${host}:${port}`;
    let text = scheme === 'tel' ? `tel:${unescapeUser(user)}` : `${user && `${unescapeUser(user)}@`}${hostPort}`;
    for (const name in params) {
      const value = params[name] as string | true;
      if (!HOP_PARAMS.has(name)) text += toText(`;${name}${value === true ? '' : `=${value}`}`).replaceAll(',', '%2C');
    }
    return text;
  }

  /** Never fails: text that is not a URI becomes a user name. `domain` is how the peer writes our realm. */
  toSip(text: string, domain = this.realm): SipUri {
    const uri = readSipUri(text) ?? fromJsip(text) ?? { scheme: 'sip', user: text, host: '', port: 0, params: {} };
    if (uri.scheme !== 'tel' && (uri.host === '' || uri.host === this.realm.toLowerCase())) uri.host = domain;
    return uri;
  }

  /** The value of `From` or `To`, with no tag. `text` is a URI, or an address as SIP writes it. */
  partyToSip(text: string, name: unknown, domain?: string, params?: unknown): Bytes {
    const address = text.includes('<') ? readBracketed(text) : undefined;
    const uri = this.toSip(address?.uri ?? text, domain);
    if (typeof params === 'string') Object.assign(uri.params, readValue(params).params);
    delete uri.params.tag;
    if (uri.scheme !== 'tel' && /^\+\d+(;|$)/.test(uri.user)) uri.params.user = 'phone';
    const shown = address?.name || (typeof name === 'string' ? name : '');
    return toBytes(writeAddress({ name: shown, uri: writeSipUri(uri), params: {} }));
  }
}

/** JSIP clients write `Alice <alice@x>` too, with no scheme. */
function readBracketed(text: string): { name: string; uri: string } | undefined {
  const open = text.lastIndexOf('<') + 1;
  return readAddress(text) ?? readAddress(`${text.slice(0, open)}sip:${text.slice(open)}`);
}

function fromJsip(text: string): SipUri | undefined {
  const uri = readUri(text);
  if (uri?.user === '' && isNumber(normalUser(uri.host) ?? '') && !isIP(uri.host))
    return { scheme: 'sip', user: uri.host, host: '', port: 0, params: uri.paras };
  if (!uri || !HOST_PORT.test(uri.host)) return undefined;
  const user = uri.userWithPrefix.replace(/%3B|%2C/g, decodeURIComponent);
  const params: SipParams = uri.paras;
  return { scheme: 'sip', user, host: uri.host.toLowerCase(), port: uri.port, params };
}
