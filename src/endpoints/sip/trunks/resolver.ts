/** Finds the servers behind a trunk's address (RFC 3263 §4.2). The transport is configured, so NAPTR is not asked. */
import { lookup, Resolver } from 'node:dns/promises';
import { isIP } from 'node:net';
import { defaultPort, type SipTransport } from '../../../../sandbox/contract/protocol/sip-local.ts';
import { showAddress, type Address } from '../../../config/units.ts';

const QUERY_MS = 2000;
const MAX_TARGETS = 8;
const MAX_ADDRESSES_PER_TARGET = 4;

/** An IP address and a port, with the order that SRV gives it (RFC 2782). */
export interface Located extends Address {
  priority: number;
  weight: number;
  isFromSrv?: boolean;
}

const SERVICES: Partial<Record<SipTransport, string>> = { udp: '_sip._udp', tcp: '_sip._tcp', tls: '_sips._tcp' };

/** These errors say that there is no such record. Any other says that DNS could not tell. */
const NO_RECORD = ['ENODATA', 'ENOTFOUND'];

/** `nameServers` take the place of the system's. `hadSrv` says that the last look-up found SRV. It rejects if no server is found. */
export async function locate(
  { host, port }: Address,
  transport: SipTransport,
  nameServers: Address[],
  hadSrv: boolean,
): Promise<Located[]> {
  const resolver = new Resolver({ timeout: QUERY_MS, tries: 2 });
  if (nameServers.length > 0) resolver.setServers(nameServers.map(showAddress));
  const isLocal = isIP(host) !== 0 || host === 'localhost';
  // The domain's own address is often a web server's, and must not displace the SIP servers because one query has failed.
  const withoutSrv = (error: unknown): [] => {
    const { code = '' } = error as NodeJS.ErrnoException;
    if (hadSrv && !NO_RECORD.includes(code)) throw new Error(`${host} cannot be looked up in DNS (${code})`);
    return [];
  };
  const records =
    port === 0 && !isLocal ? await resolver.resolveSrv(`${SERVICES[transport]}.${host}`).catch(withoutSrv) : [];
  const targets =
    records.length > 0
      ? records.sort((a, b) => a.priority - b.priority).slice(0, MAX_TARGETS)
      : [{ name: host, port: port || defaultPort(transport), priority: 0, weight: 0 }];

  async function addressesOf(name: string): Promise<string[]> {
    // Only the system's own look-up reads /etc/hosts.
    if (isLocal || nameServers.length === 0)
      return (await lookup(name, { all: true, order: 'ipv4first' })).map(({ address }) => address);
    return resolver.resolve4(name).catch(() => resolver.resolve6(name));
  }

  // The target "." says that the service is not offered.
  const results = await Promise.allSettled(
    targets
      .filter(({ name }) => name !== '' && name !== '.')
      .map(async ({ name, ...order }) =>
        (await addressesOf(name))
          .slice(0, MAX_ADDRESSES_PER_TARGET)
          .map((address) => ({ ...order, host: address, isFromSrv: records.length > 0 })),
      ),
  );
  const found = results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
  const cause = results.find((result) => result.status === 'rejected')?.reason as NodeJS.ErrnoException | undefined;
  if (found.length === 0) throw new Error(`${host} has no address in DNS${cause?.code ? ` (${cause.code})` : ''}`);
  return found;
}
