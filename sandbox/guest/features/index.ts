/** `slphost/features`: call logic as small features, which scripts put together and profiles configure. */
import { relayRequests } from '../calls/relay.ts';
import type { ApiRequest, ApiResult, Handler, Slp, Task } from '../rtclib/index.ts';
import { Catalogue } from './catalogue.ts';
import type { Feature } from './feature.ts';
import { Scripts } from './scripts.ts';
import { Session } from './session.ts';

export { readConf, readTable } from './conf.ts';
export { CannotStart, defineFeature } from './feature.ts';
export type {
  BaseState,
  Feature,
  FeatureContext,
  FeatureDefinition,
  HttpTrigger,
  StateOf,
  Trigger,
} from './feature.ts';
export type { CreditOutcome, ExecutionPoint } from './points.ts';
export { bySelectionKey, isSelectionKey, type SelectionKey } from './selection-key.ts';
export { setting, type PartyMap, type Setting, type Values } from './settings.ts';

export interface Service {
  /** The SLP: a session for each call. Other dialogues are passed on as they are. */
  getInstance: (task: Task) => Pick<Slp, 'resume'> & { process: Handler };
  /** Starts a session at the `SipThirdPartyAccess` points. If it ends with no response, the answer is code 4. */
  trigger: (task: Task, request: ApiRequest) => Promise<ApiResult>;
}

/**
 * Combines features with the plugin's conf: `profiles.yaml` and every `*.featurescript`. Call it at the top level of a
 * module, so that a mistake in the conf stops the version from loading.
 */
export function createService(features: readonly Feature[]): Service {
  const catalogue = new Catalogue(features);
  const scripts = new Scripts(catalogue);
  return {
    getInstance(task) {
      let session: Session | undefined;
      let other: Handler | undefined;
      return {
        process(msg) {
          if (msg.type === 'TERM') other?.(msg);
          else if (session) session.call.dispatch(msg);
          else if (msg.type !== 'INVITE' || other) (other ??= relayRequests(task))(msg);
          else (session = new Session(task, scripts, catalogue, 'sipcall')).begin(msg);
        },
        resume: (resumed) => (session = new Session(task, scripts, catalogue, 'sipcall')).resume(resumed),
      };
    },

    trigger: (task, request) =>
      new Promise((respond) => {
        const session = new Session(task, scripts, catalogue, 'http_trigger');
        session.onClosed = () => respond({ code: 4 });
        session.beginByHttp({ request, respond });
      }),
  };
}
