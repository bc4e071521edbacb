/** What the first request of a dialogue says about where it is going. */
import { splitRouter, type Request } from '../../../../sandbox/contract/protocol/message.ts';
import { readAddress, readSipUri, writeSipUri, type SipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Bytes, SipMessage } from '../syntax/message.ts';
import type { Addresses } from './addresses.ts';

const selects = ({ params }: SipUri): boolean => params.type !== undefined || params.relid !== undefined;

/**
 * Converts `Route` to `Router`. A phone has only its dial string, so `type=` and `relid=` in the Request-URI count too.
 */
export function routerOf({ headers }: SipMessage, uri: SipUri, addresses: Addresses): string | undefined {
  const routes = headers.list('Route').flatMap((route) => readSipUri(readAddress(route)?.uri ?? '') ?? []);
  const [first] = routes;
  // A single `Route` that names us only shows that the phone uses us as its outbound proxy, so it is dropped.
  if (first && routes.length === 1 && !selects(first) && addresses.isOurs(first.host, first.port)) routes.pop();
  if (routes.length > 0) return routes.map((route) => addresses.toJsip(route)).join(', ');
  if (!selects(uri)) return undefined;
  const { type, relid, ...params } = uri.params;
  uri.params = params;
  const selection = { ...(type && { type }), ...(relid && { relid }) };
  return addresses.toJsip({ scheme: 'sip', user: '', host: addresses.realm.toLowerCase(), port: 0, params: selection });
}

/** `Router` as `Route`. */
export function routesOf({ Router }: Request, addresses: Addresses): Bytes[] {
  return splitRouter(Router).map((entry) => {
    const uri = addresses.toSip(entry);
    uri.params.lr = true;
    return `<${writeSipUri(uri)}>`;
  });
}

/** The parameters of a `Router` that selected the SLP. They go into our `Contact`. */
export function selectionOf(router = ''): Bytes {
  return (
    router
      .split(',', 1)
      .join()
      .match(/;(type|relid)=[\w.-]+/g)
      ?.join('') ?? ''
  );
}
