import { defineFeature, setting } from 'slphost/features';
import type { CallType, Jsip } from 'slphost/rtclib';
import { participantOf, valuesOf, withoutParameters } from '../addresses.ts';
import { thirdPartyState } from './sip-third-party-http-trigger.ts';

/** Finds out whose call it is, and in which role. A call that an HTTP request has asked for has both already. */
export const determineCallType = defineFeature({
  name: 'DetermineCallType',
  settings: {
    /** The users whose INVITEs may say on whose behalf they come, such as an S-CSCF. Any other pays for its own calls. */
    TrustedPeers: setting.list(setting.text()).or([]),
  },
  state: thirdPartyState,

  run({ session, call, settings }) {
    const invite = call.caller?.invite;
    if (session.CallType === 'NetworkInitiated' || !invite) return;
    const isTrusted = (settings.TrustedPeers as readonly string[]).includes(invite.userid);
    [session.CallType, session.Subscriber] = isTrusted ? servedUserOf(invite) : ['MobileOriginating', invite.userid];
  },
});

/** RFC 5502 and RFC 8498 for `P-Served-User`; 3GPP TS 24.229 §5.4.3 for `orig` in a route. */
function servedUserOf(invite: Jsip): [CallType, string] {
  const header = (name: string): string | undefined => invite.getString(name);
  const served = header('P-Served-User');
  const marks = `${served ?? ''};${invite.router[0] ?? ''};`;
  const user = (otherwise: string): string => subscriberOf(served ?? otherwise);
  const diverter =
    valuesOf(header('Diversion'))[0] ??
    valuesOf(header('History-Info')).findLast((_, at, all) => all[at + 1]?.includes('cause='));
  if (/;\s*orig-cdiv\b/i.test(marks)) return ['MobileForwarded', user(diverter ?? invite.to)];
  if (/;\s*(sescase=)?term\s*;/i.test(marks)) return ['MobileTerminating', user(invite.requestUri)];
  if (diverter !== undefined) return ['MobileForwarded', user(diverter)];
  return ['MobileOriginating', user(valuesOf(header('P-Asserted-Identity'))[0] ?? invite.from)];
}

/** The URI without its headers and parameters. A number may have parameters of its own, before the `@`. */
function subscriberOf(header: string): string {
  const uri = participantOf(header).uri.replace(/\?[^@]*$/, '');
  return withoutParameters(uri).replace(/(;|%3B)[^@]*(?=@)/i, '');
}
