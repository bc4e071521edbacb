import ipaddr from 'ipaddr.js';

export const unbracketed = (host: string): string => (host.startsWith('[') ? host.replace(/^\[(.*)\]$/, '$1') : host);
export const bracketed = (host: string): string => (host.includes(':') && !host.startsWith('[') ? `[${host}]` : host);

/** Turns an IPv4-mapped IPv6 address (`::ffff:192.0.2.1`) into plain IPv4. */
export const unmapped = (address: string): string => (/^::ffff:\d+\./.test(address) ? address.slice(7) : address);

function parse(host: string): ipaddr.IPv4 | ipaddr.IPv6 | undefined {
  const text = unbracketed(host);
  return ipaddr.IPv4.isValidFourPartDecimal(text) || ipaddr.IPv6.isValid(text) ? ipaddr.process(text) : undefined;
}

/** `host` is an address or a name. */
export function isLoopback(host: string): boolean {
  return host === 'localhost' || parse(host)?.range() === 'loopback';
}

/** Whether `host` stands for every address of the machine. */
export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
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

/** A range of IP addresses, with one port. Port 0 stands for every port. */
export interface Network {
  base: ipaddr.IPv4 | ipaddr.IPv6;
  bits: number;
  port: number;
  /** The canonical form, which is the same however the network was written. */
  text: string;
}

/** Reads `192.0.2.1`, `192.0.2.1:5060`, `192.0.2.0/24`, or the same in IPv6. */
export function readNetwork(text: string): Network | undefined {
  const [, host = text, separator, digits] =
    /^(\[.*\]|[\d.]+)(:)(\d+)$/.exec(text) ?? /^(.*)(\/)(\d+)$/.exec(text) ?? [];
  const base = parse(host);
  const width = base instanceof ipaddr.IPv4 ? 32 : 128;
  const [bits, port] = separator === '/' ? [Number(digits), 0] : [width, Number(digits ?? 0)];
  if (!base || bits > width || port > 65535) return undefined;
  return {
    base,
    bits,
    port,
    text: `${bracketed(base.toString())}${bits < width ? `/${bits}` : port ? `:${port}` : ''}`,
  };
}

export function isWithin(address: string, { base, bits }: Network): boolean {
  if (bits === 32 && base instanceof ipaddr.IPv4) return address === base.toString();
  const parsed = parse(address);
  return parsed?.kind() === base.kind() && parsed.match(base, bits);
}

/** IPv6 has several ways to write one address. */
export function isSameAddress(a: string, b: string): boolean {
  return a === b || (a.includes(':') && parse(a)?.toString() === b);
}
