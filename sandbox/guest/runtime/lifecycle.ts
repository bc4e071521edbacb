import { HANDLES_CANCEL, KEEPS_CTX, type HostModule } from '../../contract/boundary/turn.ts';
import { libraries } from '../globals/libraries.ts';
import type { Api } from '../rtclib/api.ts';
import type { Slp, Task } from '../rtclib/types.ts';
import { describe } from './format.ts';
import type { Runtime } from './runtime.ts';
import { inScope, ScopedPromise } from './scope.ts';
import type { GuestTask } from './task.ts';

interface PluginExports {
  handlesCancel?: unknown;
  handlesNotify?: unknown;
  getInstance?: (task: Task) => Slp;
  apiInstance?: (task: Task) => Api | null | undefined;
}

/** The plugin's bundle, and the modules that it may import. */
export interface PluginCode {
  factory: (module: { exports: PluginExports }, exports: PluginExports, require: (name: string) => unknown) => void;
  modules: Record<HostModule, unknown>;
}

/** An instance's lifecycle: load the module, start with the saved state, save the state. */
export class Lifecycle {
  ctx: unknown;
  handlesCancel = false;
  handlesNotify = false;
  readonly #runtime: Runtime;
  #exports: PluginExports = {};
  /** From `started` until the end of that turn, a failure of the load task is still a failure to start. */
  #phase: 'loading' | 'started' | 'running' | 'failed' = 'loading';

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  load({ factory, modules }: PluginCode): void {
    const { tasks, outbox } = this.#runtime;
    const module = { exports: {} as PluginExports };
    const require = (name: string): unknown => {
      if (!Object.hasOwn(modules, name))
        throw new Error(`cannot require ${name}: only what the build can see is bundled`);
      return modules[name as HostModule];
    };
    tasks.run(
      tasks.load,
      () => {
        factory(module, module.exports, require);
        const { getInstance, apiInstance } = module.exports;
        const roles = [typeof getInstance === 'function' && 'slp', typeof apiInstance === 'function' && 'api'];
        if (!roles.some(Boolean))
          throw new TypeError('the plugin must export a function getInstance(task), or apiInstance(task)');
        this.#exports = { getInstance, apiInstance };
        this.handlesCancel = module.exports.handlesCancel === true;
        this.handlesNotify = module.exports.handlesNotify === true;
        outbox.tell(['done', [...roles, this.handlesCancel && HANDLES_CANCEL].filter(Boolean).join(' ')]);
      },
      undefined,
    );
  }

  readonly instantiate = (task: GuestTask): void => {
    const slp = this.#exports.getInstance?.(task.api);
    if (typeof slp?.process !== 'function')
      throw new TypeError('getInstance must return an object with a method process(msg)');
    task.slp = slp;
  };

  /** If this version no longer exports `apiInstance`, it answers as an API with no methods. */
  apiFor(task: GuestTask): Api {
    const api = this.#exports.apiInstance ? this.#exports.apiInstance(task.api) : {};
    if (typeof api !== 'object' || !api)
      throw new TypeError('apiInstance must return an object with get, post or delete');
    return api;
  }

  start(saved: string | null): void {
    const { tasks } = this.#runtime;
    const task = tasks.load;
    const begin = (ctx: unknown): unknown => {
      this.ctx = ctx;
      this.#phase = 'started';
      return task.slp?.onLoad?.();
    };
    tasks.run(
      task,
      () => {
        if (this.#exports.getInstance) this.instantiate(task);
        else task.slp = this.apiFor(task);
        const ctx = task.slp?.newSlpCtx?.(saved === null ? undefined : libraries.cloneJson().parse(saved));
        return ctx instanceof ScopedPromise ? ctx.then(begin) : begin(ctx);
      },
      undefined,
    );
  }

  concludeStart(): void {
    if (this.#phase !== 'started') return;
    this.#phase = 'running';
    const { outbox, tasks } = this.#runtime;
    outbox.tell(['done', this.ctx !== undefined && !tasks.load.slp?.saveCtx ? KEEPS_CTX : null]);
  }

  /** Reports a failure of the load task as a failure to start, if the instance has not started yet. */
  failStart(error: unknown): boolean {
    if (this.#phase === 'running') return false;
    if (this.#phase !== 'failed') this.#notDone(error);
    this.#phase = 'failed';
    return true;
  }

  save(): void {
    const { outbox, tasks, setup } = this.#runtime;
    const done = (state: unknown): void => {
      const text = state === undefined ? null : libraries.cloneJson().stringify(state);
      if (JSON.stringify(text).length > setup.limits.stateSize)
        throw outbox.overLimit('stateSize', 'bytes of saved state');
      outbox.tell(['done', text]);
    };
    const notDone = (error: unknown): void => this.#notDone(error);
    // Not through `tasks.run`: the load task may have finished, and a failure here must not end its calls.
    inScope(
      tasks.load,
      ({ slp }) => {
        try {
          const state = slp?.saveCtx?.(this.ctx);
          if (state instanceof ScopedPromise) state.then(done).catch(notDone);
          else done(state);
        } catch (error) {
          notDone(error);
        }
      },
      tasks.load,
    );
  }

  #notDone(error: unknown): void {
    const { message, stack } = describe(error);
    this.#runtime.outbox.tell(['notDone', message, stack]);
  }
}
