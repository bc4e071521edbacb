import type { Handler } from '../rtclib/types.ts';
import type { Runtime } from './runtime.ts';
import type { GuestTask } from './task.ts';

interface Related {
  task: GuestTask;
  entry: Handler | undefined;
}

/** The tokens by which a new dialogue finds an existing task. */
export class Relids {
  readonly #runtime: Runtime;
  readonly #all = new Map<string, Related>();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  add(task: GuestTask, entry: Handler | undefined): string {
    const { outbox, tasks, setup, random } = this.#runtime;
    if (this.#all.size >= setup.limits.relids) throw outbox.overLimit('relids', 'relids');
    const relid = `${setup.prefix}-${random.hex(12)}`;
    outbox.ask(['addRelid', relid, task.number]);
    this.#all.set(relid, { task, entry });
    tasks.hold(task, () => {
      this.#all.delete(relid);
      outbox.tell(['dropRelid', relid]);
    });
    return relid;
  }

  find(relid: string): Related | undefined {
    const related = this.#all.get(relid);
    return related?.task.endCode ? undefined : related;
  }
}
