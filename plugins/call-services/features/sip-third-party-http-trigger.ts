import type { LegOptions } from 'slphost/calls';
import {
  bySelectionKey,
  CannotStart,
  defineFeature,
  setting,
  type HttpTrigger,
  type SelectionKey,
  type Values,
} from 'slphost/features';
import type { ApiRequest, ApiResult, CallType } from 'slphost/rtclib';

const settings = {
  /** In seconds. Each party's phone rings this long at most. */
  ExpiresHeader: setting.integer(1, 86_400).or(undefined),
  MaxForwardsHeader: setting.integer(1, 255).or(70),
  RouteHeaderURI: setting.address().or(undefined),
  SupportedHeader: setting.text().or(undefined),
  UserAgentHeader: setting.text().or(undefined),
  Transport: setting.oneOf('udp', 'tcp', 'tls', 'ws').or(undefined),
  IsSipURIUsed: setting.flag().or(false),
  SipURIDomain: setting.text().or(undefined),
};

export type TriggerSettings = Values<typeof settings>;
type CallOutcome = 'callIsBeingSetup' | 'callSetupFailed' | 'callRefused';

interface CallOrder {
  subscriber: string;
  /** The calling party, who is rung first, and the called party. */
  cgpn: string;
  cdpn: string;
  request: ApiRequest;
}

interface Mappers {
  callingPartySipRequest(order: CallOrder, settings: TriggerSettings): LegOptions;
  calledPartySipRequest(order: CallOrder, settings: TriggerSettings): LegOptions;
  httpResponse(outcome: CallOutcome): ApiResult;
}

export type MapperLibrary = { '::::': Mappers } & Record<string, Partial<Mappers>>;

function finderOf(library: MapperLibrary): (key: SelectionKey) => Mappers {
  const finder = <Name extends keyof Mappers>(name: Name) => {
    const find = bySelectionKey(Object.fromEntries(Object.entries(library).map(([key, each]) => [key, each[name]])));
    return (key: SelectionKey) => find(key) as Mappers[Name];
  };
  const [calling, called, response] = [
    finder('callingPartySipRequest'),
    finder('calledPartySipRequest'),
    finder('httpResponse'),
  ];
  return (key) => ({
    callingPartySipRequest: calling(key),
    calledPartySipRequest: called(key),
    httpResponse: response(key),
  });
}

export const thirdPartyState = () => ({
  CallType: undefined as CallType | undefined,
  Subscriber: undefined as string | undefined,
  APartyLegName: undefined as string | undefined,
  BPartyLegName: undefined as string | undefined,
  /** The request, until it has been answered. */
  HttpAci: undefined as HttpTrigger | undefined,
});

/** Its first run makes the two legs of a call that an HTTP request asks for, suspended and linked. Its next answers the request. */
export function sipThirdPartyHttpTrigger(library: MapperLibrary) {
  const findMappers = finderOf(library);
  return defineFeature({
    name: 'SipThirdPartyHttpTrigger',
    settings,
    counters: ['APartyLegCreated', 'BPartyLegCreated', 'LegsLinked'],
    state: thirdPartyState,

    run({ session, call, trigger, settings, count, warn, endSession }) {
      const mappers = findMappers(session.SentinelSelectionKey);
      const respond = (outcome: CallOutcome): void => {
        session.HttpAci?.respond(mappers.httpResponse(outcome));
        session.HttpAci = undefined;
      };
      if (session.APartyLegName !== undefined) {
        const isRefused = session.CreditOutcome === 'CreditLimitReached' || session.CreditOutcome === 'OCSFailure';
        return respond(isRefused ? 'callRefused' : call.isOver ? 'callSetupFailed' : 'callIsBeingSetup');
      }
      if (call.isOver) return respond('callSetupFailed');
      if (!trigger.http) throw new CannotStart('the session did not begin with an HTTP request');
      session.HttpAci = trigger.http;
      session.CallType = 'NetworkInitiated';
      try {
        const order = orderOf(trigger.http.request);
        const ringing = settings.ExpiresHeader;
        const a = call.createLeg('AParty', mappers.callingPartySipRequest(order, settings));
        count('APartyLegCreated');
        const b = call.createLeg('BParty', mappers.calledPartySipRequest(order, settings));
        count('BPartyLegCreated');
        call.caller = a.link(b);
        count('LegsLinked');
        if (ringing) for (const leg of [a, b]) leg.giveUpAfter(ringing * 1000);
        Object.assign(session, { Subscriber: order.subscriber, APartyLegName: a.name, BPartyLegName: b.name });
      } catch (error) {
        warn(`no call is set up: ${(error as Error).message}`);
        respond('callSetupFailed');
        endSession();
      }
    },
  });
}

function orderOf(request: ApiRequest): CallOrder {
  // People type a number's + as it is, and no number has a space.
  const query = new URLSearchParams(request.url.replace(/^[^?]*/, '').replaceAll('+', '%2B'));
  const [subscriber = '', cgpn = '', cdpn = ''] = ['subscriber', 'cgpn', 'cdpn'].map((name) => {
    const value = query.get(name)?.trim();
    if (!value || value.length > 256) throw new TypeError(`the request needs a ${name}, of up to 256 characters`);
    return value;
  });
  return { subscriber, cgpn, cdpn, request };
}
