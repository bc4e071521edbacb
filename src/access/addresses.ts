import ipaddr from 'ipaddr.js';

const unbracketed = (host: string): string => host.replace(/^\[(.*)\]$/, '$1');

function parse(host: string): ipaddr.IPv4 | ipaddr.IPv6 | undefined {
  const text = unbracketed(host);
  return ipaddr.IPv4.isValidFourPartDecimal(text) || ipaddr.IPv6.isValid(text) ? ipaddr.process(text) : undefined;
}

/** `host` is an address or a name. */
export function isLoopback(host: string): boolean {
  return host === 'localhost' || parse(host)?.range() === 'loopback';
}

/** Whether an address is an ordinary one of the internet: not private, loopback, link-local, reserved or a tunnel. */
export function isPublic(address: string): boolean {
  const parsed = parse(address);
  // Only 2000::/3 is handed out as global unicast (RFC 4291 §2.4).
  return (
    parsed?.range() === 'unicast' && (parsed instanceof ipaddr.IPv4 || parsed.match(ipaddr.IPv6.parse('2000::'), 3))
  );
}

/** What counts as one client's address. In IPv6 that is a /64, since one machine may use all of it. */
export function clientNetwork(address: string): string {
  const parsed = parse(address);
  if (!(parsed instanceof ipaddr.IPv6)) return parsed?.toString() ?? address;
  return `${new ipaddr.IPv6([...parsed.parts.slice(0, 4), 0, 0, 0, 0]).toString()}/64`;
}
