import { defineFeature, setting, type FeatureContext, type StateOf, type Trigger, type Values } from 'slphost/features';
import { RestError } from 'slphost/rest';
import { asUri, callerOf, isRoutable, participantOf } from '../addresses.ts';
import { createClient, type Action, type CallEvents, type CallNotificationTypes } from '../call-notification.ts';
import { calleeOf, destinationOf } from '../callee.ts';
import { sipPlayAnnouncement } from './sip-play-announcement.ts';

const client = createClient();

const FAILURES: Record<number, CallEvents | undefined> = {
  486: 'Busy',
  404: 'NotReachable',
  408: 'NoAnswer',
  480: 'NoAnswer',
};
const FORBIDDEN = 403;

const settings = {
  DestinationUrl: setting.url(),
  /** In seconds, for each notification. */
  Timeout: setting.number(0.01, 60).or(2),
  /** What is done when a direction gets no answer that can be followed. */
  OnFailure: setting.oneOf('Continue', 'EndCall').or('Continue'),
  /** In seconds. */
  NoAnswerTimeout: setting.number(1, 3600).or(50),
  /** The server is told of these, and is not asked. */
  EventsOnly: setting.list(setting.oneOf('CalledNumber', 'Busy', 'NotReachable', 'NoAnswer', 'Disconnected')).or([]),
  MaxRoutes: setting.integer(0, 100).or(10),
};

const counters = [
  'SendCallNotification',
  'CallDirectionContinue',
  'CallDirectionRoute',
  'CallDirectionEndCall',
  'CallDirectionResponseWithNoActionToTake',
  'CallDirectionNoRoutingAddress',
  'CallDirectionNonSipRoutingAddress',
  'CallDirectionTooManyRoutes',
  'NotificationTimedOut',
  'NotificationFailed',
  'NotificationInvalidResponse',
] as const;

const state = () => ({
  /** Each notification waits for the one before, so that the server gets them in order. */
  lastNotification: undefined as Promise<unknown> | undefined,
  /** The event is `owed` after EndCall, and is sent when the call has really ended. */
  disconnection: undefined as 'asked' | 'owed' | 'told' | undefined,
  hasToldOfAnswer: false,
  routes: 0,
  isSipCall: false,
});

type Context = FeatureContext<
  Values<typeof settings>,
  ReturnType<typeof state> & StateOf<typeof sipPlayAnnouncement>,
  (typeof counters)[number]
>;

/** A script of the operator's and a system script may both run the feature for one trigger. */
const reported = new WeakSet<Trigger>();

/** Tells a server of a call's events, and at some of them follows its direction. */
export const restSendCallNotification = defineFeature({
  name: 'RestSendCallNotification',
  settings,
  counters,
  state,
  uses: [sipPlayAnnouncement],
  // A direction may wait for an event that is under way, and each has its own time-out.
  timeoutMs: ({ Timeout }) => 3 * Timeout * 1000,

  run(context) {
    const { session, settings, call, point, trigger } = context;
    const found = occasionOf(context);
    if (!found || reported.has(trigger)) return undefined;
    reported.add(trigger);
    session.isSipCall ||= call.caller?.invite.session?.isFromSip === true;
    if (point === 'SipAccess_SessionStart') call.caller?.linked?.giveUpAfter(settings.NoAnswerTimeout * 1000);
    const [type, event] = found;
    const isTold = type === 'CallEvent' || (settings.EventsOnly as readonly string[]).includes(event);
    if (event === 'Answer') session.hasToldOfAnswer = true;
    if (event === 'Disconnected') session.disconnection = isTold ? 'told' : 'asked';
    if (!isTold) return direct(context, event);
    notify(context, 'CallEvent', event).catch((error: unknown) => context.warn(countFailure(context, error)));
    return undefined;
  },
});

function occasionOf({ point, trigger, call, session }: Context): [CallNotificationTypes, CallEvents] | undefined {
  const { message, leg } = trigger;
  const { disconnection } = session;
  if (point === 'SipEndSession')
    return disconnection !== 'told' && (disconnection !== undefined || session.hasToldOfAnswer)
      ? ['CallEvent', 'Disconnected']
      : undefined;
  // A leg that is not one of the two parties' is an announcement's.
  if (!message || call.caller?.direction !== 'incoming' || (leg !== call.caller && leg?.linked !== call.caller))
    return undefined;
  if (point === 'SipAccess_SessionStart') return ['CallDirection', 'CalledNumber'];
  if (message.type === 'BYE' && session.CallEstablished) {
    if (message.code === 0) return disconnection ? undefined : ['CallDirection', 'Disconnected'];
    return disconnection === 'told' ? undefined : ['CallEvent', 'Disconnected'];
  }
  if (point !== 'SipAccess_PartyResponse' || message.transaction?.request !== leg.invite) return undefined;
  if (message.code >= 200 && message.code < 300) return ['CallEvent', 'Answer'];
  const event = FAILURES[message.code];
  return event && !call.isOver ? ['CallDirection', event] : undefined;
}

function notify(
  { session, call, settings, count }: Context,
  notificationType: CallNotificationTypes,
  callEvent: CallEvents,
) {
  const leg = calleeOf(call) ?? call.caller;
  const invite = leg?.invite;
  const shown = (party: string): string => (session.isSipCall ? asUri(party) : party);
  const body = {
    notificationType,
    eventDescription: { callEvent },
    callingParticipant: shown(callerOf(invite)),
    callingParticipantName: participantOf(invite?.from ?? '').name || (invite?.getString('From-Name') ?? ''),
    calledParticipant: shown(leg ? destinationOf(leg) : ''),
  };
  const send = async (): Promise<Action | undefined> => {
    const options = { baseUrl: settings.DestinationUrl, signal: AbortSignal.timeout(settings.Timeout * 1000) };
    count('SendCallNotification');
    if (notificationType === 'CallDirection') return (await client.callDirectionNotification({ body }, options)).body;
    await client.callEventNotification({ body }, options);
    return undefined;
  };
  const outcome = session.lastNotification?.then(send) ?? send();
  session.lastNotification = outcome.catch(() => undefined);
  return outcome;
}

async function direct(context: Context, event: CallEvents): Promise<void> {
  const { settings, signal, count } = context;
  let problem: string | undefined;
  try {
    const action = await notify(context, 'CallDirection', event);
    if (action && !signal.aborted) problem = follow(context, action);
  } catch (error) {
    const isEmpty =
      error instanceof RestError && (error.kind === 'response' || error.status === 204) && hasNoAction(error.body);
    if (isEmpty) count('CallDirectionResponseWithNoActionToTake');
    problem = isEmpty ? 'the response has no action' : countFailure(context, error);
    const action = error instanceof RestError && error.kind === 'response' ? clearActionIn(error.body) : undefined;
    if (action) context.warn(problem);
    if (action) problem = signal.aborted ? undefined : follow(context, action);
  }
  if (problem === undefined) return;
  context.warn(problem);
  if (settings.OnFailure === 'EndCall' && !signal.aborted) endCall(context, 503);
}

/** An action that is clear, though its announcement is not as the API describes. A barred call must not ring for that. */
function clearActionIn(body: unknown): Action | undefined {
  const { actionToPerform, routingAddress, announcementId } = (body ?? {}) as Partial<Record<keyof Action, unknown>>;
  if (actionToPerform === 'Route' && typeof routingAddress === 'string') return { actionToPerform, routingAddress };
  if (actionToPerform !== 'EndCall') return undefined;
  const isUsable = typeof announcementId === 'number' || typeof announcementId === 'string';
  return { actionToPerform, announcementId: isUsable ? String(announcementId) : null };
}

function hasNoAction(body: unknown): boolean {
  return !body || (typeof body === 'object' && !Array.isArray(body) && !(body as Partial<Action>).actionToPerform);
}

/** Counts a notification that has failed, and says why it has. */
function countFailure({ count }: Context, error: unknown): string {
  const { name, message } = error as Error;
  if (name === 'TimeoutError') count('NotificationTimedOut');
  else
    count(
      error instanceof RestError && error.kind === 'response' ? 'NotificationInvalidResponse' : 'NotificationFailed',
    );
  return `the notification has failed: ${message}`;
}

/** Returns why it cannot be followed, if it cannot. */
function follow(context: Context, { actionToPerform, routingAddress, announcementId }: Action): string | undefined {
  const { session, call, count } = context;
  if (actionToPerform === 'Route') return route(context, routingAddress);
  count(`CallDirection${actionToPerform}`);
  if (actionToPerform === 'Continue') return undefined;
  if (/^\d{1,15}$/.test(announcementId?.trim() ?? '') && !call.isOver) {
    session.EarlyMediaAnnouncementInfoQueue.push({ announcementId: Number(announcementId) });
    session.EndSessionAfterAnnouncement = FORBIDDEN;
    session.PlayAnnouncementThenEndSession = true;
  }
  endCall(context, FORBIDDEN);
  return undefined;
}

function route(
  { session, call, settings, count }: Context,
  routingAddress: Action['routingAddress'],
): string | undefined {
  const refuse = (counter: (typeof counters)[number], why: string): string => (count(counter), why);
  if (!routingAddress) return refuse('CallDirectionNoRoutingAddress', 'Route has no routingAddress');
  if (!isRoutable(routingAddress))
    return refuse('CallDirectionNonSipRoutingAddress', 'routingAddress is not a SIP or tel URI');
  if (++session.routes > settings.MaxRoutes)
    return refuse('CallDirectionTooManyRoutes', 'the call has been routed MaxRoutes times');
  count('CallDirectionRoute');
  if (call.isOver) return undefined;
  session.disconnection = undefined;
  call.caller?.linked?.reroute(routingAddress).giveUpAfter(settings.NoAnswerTimeout * 1000);
  return undefined;
}

/** The session ends after this point's scripts, which may play an announcement first. */
function endCall({ session, endSession }: Context, code: number): void {
  if (session.disconnection !== 'told') session.disconnection = 'owed';
  endSession(code);
}
