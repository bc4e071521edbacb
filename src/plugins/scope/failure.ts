import type { PluginError } from '../../../metrics/stats.ts';
import type { SourceLine } from '../../../sandbox/bundler/folder.ts';
import type { Fault } from '../../../sandbox/supervisor/fault.ts';
import type { PluginLimit } from '../../config/schema.ts';

/** Why an instance has stopped, or could not start. */
export interface Failure {
  /** How it is counted; `undefined` if it is not the plugin's doing. */
  kind: PluginError | undefined;
  message: string;
  limit?: PluginLimit | 'runnerMemory' | 'buffers';
  stack?: string;
  source?: SourceLine | undefined;
  task?: number;
  dialogue?: string;
  tookRunner?: boolean;
}

export function failureOf({ kind, message, stack, tookRunner }: Fault, isStarting: boolean): Failure {
  switch (kind) {
    case 'turnTime':
    case 'memory':
    case 'turnBytes': {
      const limit = kind === 'turnTime' && isStarting ? 'startTime' : kind;
      return { kind: 'limit', message: `${message} (limits.${limit})`, limit, stack };
    }
    case 'runnerMemory':
      return { kind: 'limit', message, limit: kind, tookRunner };
    case 'runnerLost':
      return { kind: undefined, message };
    default:
      return { kind, message, stack, tookRunner };
  }
}

/** Puts the author's `file:line:column` before the cause, if the stack has one. */
export function withPlace(message: string, stack = ''): string {
  const places = [...stack.matchAll(/^ {4}at (?:.{0,200} \()?(plugins\/.{1,400}:\d+:\d+)\)?$/gm)].map(
    ([, place]) => place,
  );
  const place = places.find((each) => !each?.includes('/node_modules/')) ?? places[0];
  return place === undefined ? message : `${place}: ${message}`;
}
