import type { Build } from '../../../sandbox/bundler/build.ts';
import type { Runner } from '../../../sandbox/supervisor/runner.ts';
import { Sandbox } from '../../../sandbox/supervisor/sandbox.ts';
import type { PluginSettings } from '../../tenants/settings.ts';
import { failureOf, withPlace } from '../scope/failure.ts';
import { loadEvent, type Identity } from './load-event.ts';

/** Evaluates a build's modules with no effect on anything, and says what went wrong, if anything did. */
export function dryRun(
  runner: Runner,
  identity: Omit<Identity, 'prefix' | 'debug'>,
  settings: PluginSettings,
  build: Build,
): Promise<string | undefined> {
  const { startTime, turnCommands, turnBytes, memory } = settings.limits;
  return new Promise((resolve) => {
    const conclude = (problem?: string): void => {
      sandbox.dispose();
      resolve(problem);
    };
    let turns = 0;
    const sandbox = new Sandbox(runner, build.script, memory, {
      isDraining: false,
      quota: { bytes: 0 },
      restMs: () => 0,
      turnLimits: () => ({ timeMs: startTime, commands: turnCommands, bytes: turnBytes, isTraced: true }),
      execute(commands) {
        const outcome = commands.find(([kind]) => kind === 'done' || kind === 'notDone' || kind === 'fatal');
        if (outcome?.[0] === 'notDone') conclude(withPlace(outcome[1], outcome[2]));
        else if (outcome?.[0] === 'fatal') conclude(`it called logFatal: ${outcome[3]}`);
        else if (outcome) conclude();
        // Its commands may fill one turn, and spill into the next.
        else if (++turns > 1 || sandbox.queued === 0) conclude('it did not finish loading');
      },
      observe: () => undefined,
      unload: () => undefined,
      failed(fault) {
        const { message, stack } = failureOf(fault, true);
        resolve(withPlace(message, stack));
      },
    });
    sandbox.post(loadEvent({ ...identity, prefix: 'dry-run', debug: false }, settings, build));
  });
}
