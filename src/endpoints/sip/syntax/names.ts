/** Header names, which peers write in any letter case, or as one letter (RFC 3261 §7.3.3). */
import { TOKEN } from '../../../../sandbox/contract/protocol/sip-syntax.ts';

const COMPACT = {
  a: 'Accept-Contact',
  b: 'Referred-By',
  c: 'Content-Type',
  d: 'Request-Disposition',
  e: 'Content-Encoding',
  f: 'From',
  i: 'Call-ID',
  j: 'Reject-Contact',
  k: 'Supported',
  l: 'Content-Length',
  m: 'Contact',
  o: 'Event',
  r: 'Refer-To',
  s: 'Subject',
  t: 'To',
  u: 'Allow-Events',
  v: 'Via',
  x: 'Session-Expires',
  y: 'Identity',
};

export const words = (text: string): string[] => text.trim().split(/\s+/);

/** The headers whose lines may be joined with commas (RFC 3261 §7.3.1). */
export const LISTS = new Set(
  words(`Accept Accept-Contact Accept-Encoding Accept-Language Alert-Info Allow Allow-Events Call-Info Contact
    Content-Encoding Content-Language Diversion Error-Info History-Info In-Reply-To P-Asserted-Identity
    P-Preferred-Identity Path Proxy-Require Reason Record-Route Reject-Contact Require Route Supported Unsupported Via
    Warning`),
);

const OTHERS = words(`Authorization Content-Disposition CSeq Date Expires Max-Forwards MIME-Version Min-Expires Min-SE
  Organization P-Access-Network-Info P-Charging-Vector P-Early-Media P-Served-User Priority Privacy Proxy-Authenticate
  Proxy-Authorization RAck Refer-Sub Replaces Reply-To Retry-After RSeq Server Subscription-State Timestamp User-Agent WWW-Authenticate`);

const SPELLINGS = new Map(Object.entries(COMPACT));
for (const name of [...Object.values(COMPACT), ...LISTS, ...OTHERS])
  SPELLINGS.set(name, name).set(name.toLowerCase(), name);

/** The usual spelling of a known header name, or an unknown name unchanged; `undefined` if it is not a token. */
export function headerName(name: string): string | undefined {
  return SPELLINGS.get(name) ?? SPELLINGS.get(name.toLowerCase()) ?? (TOKEN.test(name) ? name : undefined);
}
