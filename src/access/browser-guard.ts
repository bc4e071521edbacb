/**
 * Without authentication, the only protection is that strangers cannot reach the port. A web page in the operator's
 * browser can reach it, either directly or under its own name pointed at us (DNS rebinding). These checks refuse such
 * pages.
 */
import type { IncomingHttpHeaders } from 'node:http';
import { isLoopback } from '../base/addresses.ts';
import type { Config } from '../config/schema.ts';

export interface HttpRefusal {
  status: number;
  text: string;
}

const forbidden = (text: string): HttpRefusal => ({ status: 403, text });

export function foreignHost({ host = '' }: IncomingHttpHeaders): HttpRefusal | undefined {
  if (isLoopback(host.replace(/:\d+$/, '').toLowerCase())) return undefined;
  return forbidden('with no authentication, Host must be localhost or a loopback address');
}

/** For WebSockets. A page may come from this machine, from the host that it connects to, or from a listed origin. */
function foreignPage({ origin, host }: IncomingHttpHeaders, listed: string[]): HttpRefusal | undefined {
  if (origin === undefined || listed.includes(origin)) return undefined;
  const page = URL.parse(origin)?.hostname;
  if (page && (isLoopback(page) || page === URL.parse(`http://${host}`)?.hostname)) return undefined;
  return forbidden('pages from this Origin may not connect (rtc.origins)');
}

/** The reason to refuse a WebSocket, if any. If the user must authenticate, only `rtc.origins` restricts the page. */
export function screenWebSocket(
  headers: IncomingHttpHeaders,
  { auth, rtc }: Config,
  isAuthenticated: boolean,
): HttpRefusal | undefined {
  if (isAuthenticated) return rtc.origins.length > 0 ? foreignPage(headers, rtc.origins) : undefined;
  return (auth.isWaived ? undefined : foreignHost(headers)) ?? foreignPage(headers, rtc.origins);
}

/** For the API, which serves only its own pages and programs that are not browsers. */
export function crossSite({ origin, host, 'sec-fetch-site': site }: IncomingHttpHeaders): HttpRefusal | undefined {
  const isOwnPage = origin === undefined || URL.parse(origin)?.host === host?.toLowerCase();
  if (isOwnPage && (site === undefined || site === 'same-origin' || site === 'none')) return undefined;
  return forbidden('with no authentication, requests from other sites are refused');
}
