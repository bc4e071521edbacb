import type { Command } from '../../sandbox/contract/turn.ts';
import type { Related } from '../router/inbound.ts';
import { withPlace } from './failure.ts';
import type { Version } from './version.ts';

/** Carries out one well-formed command. It can reach nothing but what is the version's own. */
export function execute(version: Version, command: Command): void {
  const { bindings, holdings, steps } = version;
  const { reporter, metrics } = version.plugin;
  switch (command[0]) {
    case 'send':
      return bindings.send(command[1], command[2]);
    case 'open':
      return bindings.open(command[1], command[2], command[3]);
    case 'answerCancel':
      return bindings.answerCancel(command[1], command[2]);
    case 'terminate':
      return bindings.terminate(command[1]);
    case 'release':
      return bindings.release(command[1], command[2], command[3]);
    case 'respond':
      return version.requests.answer(command[1], command[2]);
    case 'setTimer':
      holdings.addTimer(command[1], command[2]);
      return holdTo(version, 'timers');
    case 'clearTimer':
      return holdings.dropTimer(command[1]);
    case 'addRelid':
      holdings.addRelid(command[1], relatedTarget(version, command[1], command[2]));
      return holdTo(version, 'relids');
    case 'dropRelid':
      return holdings.dropRelid(command[1]);
    case 'call':
      return holdings.addCall(command[1], command[2], command[3], version.tracer.of(command[4]));
    case 'note':
      return version.tracer.of(command[1])?.note('feature', command[2], command[3]);
    case 'record':
      return version.records.execute(command[1], command[2]);
    case 'abort':
      return holdings.abortCall(command[1]);
    case 'counter':
    case 'gauge':
      return metrics.write(command[0], command[1], command[2], version);
    case 'log':
      return version.log(command[1], place(version, command[2], command[3]), command[4]);
    case 'taskFailed': {
      const [, task, dialogue, error, stack] = command;
      reporter.stats.errors.add('task');
      const fields = { ...place(version, task, dialogue), stack };
      return version.log('error', fields, `task failed: ${withPlace(error, stack)}`);
    }
    case 'fatal': {
      const [, task, dialogue, text] = command;
      const message = `it called logFatal: ${text}`;
      return version.dispose({ kind: 'fatal', message, ...place(version, task, dialogue) });
    }
    case 'limitHit':
      return reporter.limitHit(command[1], command[2]);
    case 'done':
      return steps.conclude({ value: command[1] });
    case 'notDone':
      return steps.conclude({ failure: { kind: 'load', message: command[1], stack: command[2] } });
    case 'status':
      reporter.stats.tasksEnded += command[2];
      return version.noteStatus(command[1]);
  }
}

/** The guest stops at the limit by itself, unless the plugin has tampered with it. */
function holdTo(version: Version, limit: 'timers' | 'relids'): void {
  if (version.holdings[limit] <= version.guestLimits[limit]) return;
  version.dispose({ kind: 'protocol', message: `it went past limits.${limit}`, limit });
}

/** A related dialogue belongs to work in progress, so it does not wait behind new ones. */
function relatedTarget(version: Version, relid: string, task: number): Omit<Related, 'slp'> {
  return {
    task,
    handlesCancel: version.handlesCancel,
    refusal: () => version.outboundRefusal(),
    adopt: (dialogue) => version.bindings.adopt(dialogue, { relid, task }),
  };
}

function place(
  { release }: Version,
  task: number,
  dialogue: string,
): { version: number; task: number; dialogue?: string } {
  return { version: release.number, task, dialogue: dialogue || undefined };
}
