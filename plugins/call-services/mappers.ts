/** How the HTTP trigger makes its two INVITEs and its answer. To do any of that otherwise, change it here. */
import type { LegOptions } from 'slphost/calls';
import { realm } from 'slphost/rtclib';
import type { MapperLibrary, TriggerSettings } from './features/sip-third-party-http-trigger.ts';
import { isRoutable } from './addresses.ts';

/** By selection key, as profiles are. A key needs only the mappers that differ from those of `::::`. */
export const mappers: MapperLibrary = {
  '::::': {
    callingPartySipRequest: ({ cgpn, cdpn }, settings) => invite(cdpn, cgpn, settings),
    calledPartySipRequest: ({ cgpn, cdpn }, settings) => invite(cgpn, cdpn, settings),
    httpResponse: (outcome) => ({ code: -1, body: outcome }),
  },
};

function invite(from: string, to: string, settings: TriggerSettings): LegOptions {
  const target = addressOf(to, settings);
  return {
    from: addressOf(from, settings),
    to: settings.Transport && !target.startsWith('tel:') ? `${target};transport=${settings.Transport}` : target,
    headers: {
      Expires: settings.ExpiresHeader,
      'Max-Forwards': settings.MaxForwardsHeader,
      Router: settings.RouteHeaderURI,
      Supported: settings.SupportedHeader,
      'SIP:Supported': settings.SupportedHeader,
      'User-Agent': settings.UserAgentHeader,
    },
  };
}

/** A party is a number, or else a user's address with no parameters. */
function addressOf(party: string, { IsSipURIUsed, SipURIDomain }: TriggerSettings): string {
  if (/^\+?[\d*#().-]{1,40}$/.test(party))
    return IsSipURIUsed ? `sip:${party}@${SipURIDomain ?? realm()}` : `tel:${party}`;
  if (/^[^\s;,<>]{1,256}$/.test(party) && isRoutable(party)) return party;
  throw new TypeError(`${JSON.stringify(party.slice(0, 64))} is neither a number nor an address`);
}
