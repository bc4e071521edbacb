/** The rules under `sip` that span several keys. */
import { SIP_TRANSPORTS } from '../../sandbox/contract/protocol/sip-local.ts';
import { isLoopback, isWildcard } from '../base/addresses.ts';
import { DEFAULT_TENANT, type Config } from './schema.ts';
import { accountsOf, partiesOf, sourcesOf } from './sip.ts';
import { domainOf, showAddress } from './units.ts';
import type { ConfigIssue } from './validate.ts';

export function* sipIssues(config: Config): Generator<ConfigIssue> {
  const { sip, tenants } = config;
  if (tenants[DEFAULT_TENANT]?.sip)
    yield { keys: ['tenants', DEFAULT_TENANT, 'sip'], problem: "is the operator's, whose keys go directly under sip" };
  if (sip && !SIP_TRANSPORTS.some((transport) => sip[transport]))
    yield { keys: ['sip'], problem: `must have an address to listen on: ${SIP_TRANSPORTS.join(', ')}` };
  for (const transport of SIP_TRANSPORTS) {
    const keys = ['sip', transport];
    if (!sip?.[transport]) continue;
    if ((transport === 'tls' || transport === 'wss') && !sip.certificate)
      yield { keys, problem: 'needs sip.certificate' };
    if (isWildcard(sip[transport].host) && !sip.advertise)
      yield { keys, problem: 'stands for every address, so sip.advertise must say at which one peers reach the host' };
  }
  yield* trunkIssues(config);
  yield* accountIssues(config);
}

/** As for JSIP, a port that others can reach needs authentication, unless the operator has written `auth: none`. */
export function* sipExposureIssues(config: Config): Generator<ConfigIssue> {
  const knowsAnyone = [...partiesOf(config)].some(
    ([, { users, trunks }]) => Object.keys({ ...users, ...trunks }).length,
  );
  for (const transport of SIP_TRANSPORTS) {
    const listen = config.sip?.[transport];
    if (!listen || knowsAnyone || config.auth.isWaived || isLoopback(listen.host)) continue;
    yield {
      keys: ['sip', transport],
      problem: `is ${showAddress(listen)}, which others can reach, with no authentication: set sip.users or sip.trunks, or write auth: none`,
    };
  }
}

function* trunkIssues(config: Config): Generator<ConfigIssue> {
  const claimed = new Map<string, string>();
  for (const [, { trunks, dialPlan }, path] of partiesOf(config)) {
    if (!config.sip) yield { keys: path, problem: 'needs the host to listen for SIP: set sip.udp, for one' };
    for (const [name, trunk] of Object.entries(trunks)) {
      const keys = [...path, 'trunks', name];
      const hasAddress = trunk.addresses.length > 0;
      for (const key of ['register', 'ping'] as const)
        if (trunk[key] && !hasAddress) yield { keys: [...keys, key], problem: 'needs an address' };
      if (trunk.register && !trunk.login) yield { keys: [...keys, 'register'], problem: 'needs a login' };
      if (!hasAddress && !trunk.from?.length && !trunk.password)
        yield { keys, problem: 'must have an address, from or a password' };
      if (hasAddress && !config.sip?.[trunk.transport])
        yield { keys, problem: `uses ${trunk.transport}, so the host must listen on sip.${trunk.transport}` };
      // Accounts at one carrier are told apart by the contact that each has registered.
      for (const text of new Set(trunk.register ? [] : sourcesOf(trunk).map((source) => source.text))) {
        const other = claimed.get(text);
        if (other) yield { keys, problem: `is known by ${text}, and so is ${other}: give one of them from: []` };
        claimed.set(text, keys.join('.'));
      }
    }
    for (const [index, { trunk, prefix }] of dialPlan.entries()) {
      const keys = [...path, 'dialPlan', index];
      if (!Object.hasOwn(trunks, trunk)) yield { keys, problem: `names ${trunk}, which is not one of these trunks` };
      if (dialPlan.findIndex((rule) => rule.prefix === prefix) < index)
        yield { keys, problem: `repeats the prefix '${prefix}'` };
    }
  }
}

function* accountIssues(config: Config): Generator<ConfigIssue> {
  const owners = new Map([[config.realm.toLowerCase(), DEFAULT_TENANT]]);
  const logins = new Map<string, string>();
  for (const [name, { domains }] of Object.entries(config.tenants))
    for (const domain of domains) owners.set(domain.toLowerCase(), name);
  for (const { login, tenant, trunk, keys } of accountsOf(config)) {
    const domain = domainOf(login).toLowerCase();
    if (trunk === undefined && owners.get(domain) !== tenant)
      yield { keys, problem: `is in ${domain}, which is not a domain of the tenant ${tenant}` };
    if (logins.has(login)) yield { keys, problem: `has the same user name as ${logins.get(login)}` };
    logins.set(login, keys.join('.'));
  }
}
