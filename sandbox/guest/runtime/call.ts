import type { CallAttachment, CallDelegate } from '../rtclib/calls.ts';
import type { Jsip } from '../rtclib/jsip.ts';
import type { GuestDialogue } from './dialogue.ts';
import type { Runtime } from './runtime.ts';
import type { GuestTask } from './task.ts';

/** What the host has been told of one call of a task. */
export class GuestCall implements CallAttachment {
  readonly id: number;
  readonly task: GuestTask;
  readonly delegate: CallDelegate;
  /** The state is `attaching` from the `attach` command until the host answers it. */
  state: 'attached' | 'relayed' | 'attaching' | 'closed' = 'attached';
  /** The two dialogues that the host has been told are linked. */
  pair: [GuestDialogue, GuestDialogue] | undefined;
  /** The `rewritesOrigin` of each dialogue in `pair`, as the host was last told. */
  firstRewrites = false;
  secondRewrites = false;
  /** What the plugin has saved, and whether the host has yet to be given it. */
  saved: string | undefined;
  isSaveDue = false;
  /** Whether the host knows the call's id. */
  wasLinked = false;
  readonly #runtime: Runtime;

  constructor(runtime: Runtime, id: number, task: GuestTask, delegate: CallDelegate) {
    this.#runtime = runtime;
    this.id = id;
    this.task = task;
    this.delegate = delegate;
    task.calls = task.calls ? [...task.calls, this] : [this];
    runtime.tasks.touch(task);
  }

  get isKept(): boolean {
    return this.#runtime.setup.keepsCalls;
  }

  get isBehind(): boolean {
    return this.state === 'relayed' || this.state === 'attaching';
  }

  attach(): void {
    this.#runtime.tasks.touch(this.task);
    if (this.state === 'relayed') this.#runtime.calls.attach(this);
  }

  save(json: string): void {
    const { outbox, setup, tasks } = this.#runtime;
    if (typeof json !== 'string') throw new TypeError('save takes JSON text');
    if (json.length > setup.limits.callState) throw outbox.overLimit('callState', 'characters saved with a call');
    if (json === this.saved || this.state === 'closed') return;
    this.saved = json;
    this.isSaveDue = true;
    tasks.touch(this.task);
  }

  passOn({ dialogueId, cseq }: Jsip): void {
    const { dialogues, outbox } = this.#runtime;
    const handle = dialogues.sessionOf(this.task, dialogueId)?.handle;
    if (handle !== undefined && Number.isSafeInteger(cseq)) outbox.tell(['passOn', handle, cseq]);
  }

  close(): void {
    if (this.state !== 'closed') this.#runtime.calls.close(this);
  }
}
