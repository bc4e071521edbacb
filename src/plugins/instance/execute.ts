import type { Command } from '../../../sandbox/contract/boundary/turn.ts';
import type { RelatedTask } from '../../calls/relids.ts';
import { withPlace } from '../scope/failure.ts';
import type { PluginInstance } from './plugin-instance.ts';

/** Carries out one well-formed command. A command can affect only what belongs to this instance. */
export function execute(instance: PluginInstance, command: Command): void {
  const { handles, calls, resources, lifecycle } = instance;
  const { reporter, metrics } = instance.scope;
  switch (command[0]) {
    case 'send':
      return handles.send(command[1], command[2]);
    case 'open':
      return handles.open(command[1], command[2], command[3]);
    case 'answerCancel':
      return handles.answerCancel(command[1], command[2]);
    case 'terminate':
      return handles.terminate(command[1]);
    case 'ringTime':
      return handles.allowRinging(command[1], command[2]);
    case 'keepSubscription':
      return handles.keepSubscription(command[1]);
    case 'watchTransfers':
      resources.transferWatchers[command[2] ? 'add' : 'delete'](command[1]);
      if (resources.transferWatchers.size <= 2 * instance.scope.limits.tasks) return;
      return instance.dispose({
        kind: 'protocol',
        message: 'it watches transfers for more tasks than it has',
        limit: 'tasks',
      });
    case 'decideTransfer':
      return handles.decideTransfer(command[1], command[2], command[3]);
    case 'release':
      return handles.release(command[1], command[2], command[3]);
    case 'link':
      calls.link(command[1], command[2], command[3]);
      if (calls.bridgedCount <= instance.scope.limits.dialogues) return;
      return instance.dispose({
        kind: 'limit',
        message: 'it has more calls than limits.dialogues',
        limit: 'dialogues',
      });
    case 'unlink':
      return calls.unlink(command[1]);
    case 'detach':
      return calls.detach(command[1], command[2], command[3]);
    case 'attach':
      return calls.attach(command[1]);
    case 'passOn':
      return calls.passOn(command[1], command[2]);
    case 'saveCall':
      if ((command[2]?.length ?? 0) <= instance.guestLimits.callState) return calls.save(command[1], command[2]);
      return instance.dispose({ kind: 'protocol', message: 'it went past limits.callState', limit: 'callState' });
    case 'decline':
      return instance.handover.decline(command[1]);
    case 'respond':
      return instance.requests.answer(command[1], command[2]);
    case 'setTimer':
      resources.addTimer(command[1], command[2], command[3]);
      return holdTo(instance, 'timers');
    case 'clearTimer':
      return resources.dropTimer(command[1]);
    case 'addRelid':
      resources.addRelid(command[1], relatedTarget(instance, command[1], command[2]));
      return holdTo(instance, 'relids');
    case 'dropRelid':
      return resources.dropRelid(command[1]);
    case 'call':
      return resources.addCall(command[1], command[2], command[3], command[4], instance.tracer.of(command[4]));
    case 'note':
      return instance.tracer.of(command[1])?.note('feature', command[2], command[3]);
    case 'record':
      return instance.records.execute(command[1], command[2]);
    case 'abort':
      return resources.abortCall(command[1]);
    case 'counter':
    case 'gauge':
      return metrics.write(command[0], command[1], command[2], instance);
    case 'log':
      return instance.log(command[1], place(instance, command[2], command[3]), command[4]);
    case 'taskFailed': {
      const [, task, dialogue, error, stack] = command;
      reporter.stats.errors.add('task');
      const fields = { ...place(instance, task, dialogue), stack };
      return instance.log('error', fields, `task failed: ${withPlace(error, stack)}`);
    }
    case 'fatal': {
      const [, task, dialogue, text] = command;
      const message = `it called logFatal: ${text}`;
      return instance.dispose({ kind: 'fatal', message, ...place(instance, task, dialogue) });
    }
    case 'limitHit':
      return reporter.limitHit(command[1], command[2]);
    case 'done':
      return lifecycle.conclude({ value: command[1] });
    case 'notDone':
      return lifecycle.conclude({ failure: { kind: 'load', message: command[1], stack: command[2] } });
    case 'status':
      reporter.stats.tasksEnded += command[2];
      return instance.noteStatus(command[1]);
  }
}

/** Stops an instance that is over the limit. The guest checks the limit first, so the plugin has tampered with it. */
function holdTo(instance: PluginInstance, limit: 'timers' | 'relids'): void {
  if (instance.resources[limit] <= instance.guestLimits[limit]) return;
  instance.dispose({ kind: 'protocol', message: `it went past limits.${limit}`, limit });
}

/**
 * The target for dialogues that carry this relid. They belong to work in progress, so they do not queue behind new
 * ones.
 */
function relatedTarget(instance: PluginInstance, relid: string, task: number): Omit<RelatedTask, 'slp'> {
  return {
    task,
    handlesCancel: instance.handlesCancel,
    refusal: () => instance.outboundRefusal(),
    adopt: (dialogue) => instance.handles.adopt(dialogue, { relid, task }),
  };
}

function place(
  { version }: PluginInstance,
  task: number,
  dialogue: string,
): { version: number; task: number; dialogue?: string } {
  return { version: version.number, task, dialogue: dialogue || undefined };
}
