/** The host as the notifier of the `dialog` event package (RFC 4235), which lights the busy lamps of phones. */
import { isAnsweredByPlugin, eventOf, type Message, type Request } from '../../sandbox/contract/protocol/message.ts';
import { responseTo } from '../../sandbox/contract/protocol/status.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Owner, Peer } from '../dialogue/interfaces.ts';
import type { Destination } from '../dialogue/stack.ts';
import { Subscription, type Notification } from '../dialogue/subscription.ts';
import type { Tenant } from '../tenants/tenant.ts';
import { LegTap } from '../trace/taps.ts';
import type { TraceRing } from '../trace/ring.ts';
import { DIALOG_INFO, MAX_DIALOGS, stateOf, writeDialogInfo, type DialogState } from './dialog-info.ts';
import type { DialogueFinder } from './dialogue-finder.ts';

/** The other nodes of a cluster, which keep some of a user's calls. */
export interface OtherNodes {
  /** This node has its first watcher of the user. `heard` gets the calls on all other nodes. Returns a function to stop. */
  watch(tenant: Tenant, userid: string, heard: (dialogs: DialogState[]) => void): () => void;
}

/** A user whose calls somebody watches, on this node or on another. */
export class Watched {
  readonly tenant: Tenant;
  readonly userid: string;
  readonly listeners = new Set<() => void>();
  /** The calls that this node keeps, and those that the other nodes have told of. */
  here: DialogState[] = [];
  elsewhere: DialogState[] = [];
  watchers = 0;
  stopAsking: (() => void) | undefined;

  constructor(tenant: Tenant, userid: string) {
    this.tenant = tenant;
    this.userid = userid;
  }

  changed(): void {
    for (const listener of [...this.listeners]) listener();
  }
}

export class DialogNotifier {
  readonly #finder: DialogueFinder;
  readonly #otherNodes: () => OtherNodes | undefined;
  readonly #watched = new Map<string, Watched>();
  readonly #stale = new Set<Watched>();
  readonly #watchers = new Set<Dialogue>();

  constructor(finder: DialogueFinder, otherNodes: () => OtherNodes | undefined) {
    this.#finder = finder;
    this.#otherNodes = otherNodes;
  }

  /** It is called for every message of every call, and costs one comparison while nobody watches. */
  sessionChanged({ id }: Peer): void {
    const watched = this.#watched.size > 0 ? this.#watched.get(id) : undefined;
    if (!watched) return;
    if (this.#stale.size === 0) queueMicrotask(this.#review);
    this.#stale.add(watched);
  }

  /** Calls `listener` whenever the user's calls have changed, until `stop` is called. */
  follow(tenant: Tenant, userid: string, listener: () => void): { watched: Watched; stop: () => void } {
    const known = this.#watched.get(userid);
    // A reload may have given the user's domain to another tenant. Those who watch already are then told no more.
    const watched = known?.tenant === tenant ? known : new Watched(tenant, userid);
    if (watched !== known) watched.here = this.#read(watched);
    this.#watched.set(userid, watched);
    watched.listeners.add(listener);
    const stop = (): void => {
      watched.listeners.delete(listener);
      if (watched.listeners.size === 0 && this.#watched.get(userid) === watched) this.#watched.delete(userid);
    };
    return { watched, stop };
  }

  /** Takes a SUBSCRIBE for the calls of one of the tenant's users. `entity` is the address by which the watcher knows that user. */
  destination(tenant: Tenant, userid: string, entity: string, traces: TraceRing, first: Request): Destination {
    return {
      adopt: (dialogue) => {
        const { watched, stop } = this.follow(tenant, userid, () => watcher.notify());
        const watcher = new Watcher(dialogue, first, watched, entity, () => {
          this.#watchers.delete(dialogue);
          if (--watched.watchers === 0) watched.stopAsking?.();
          stop();
        });
        if (watched.watchers++ === 0)
          watched.stopAsking = this.#otherNodes()?.watch(tenant, userid, (dialogs) => {
            watched.elsewhere = dialogs;
            watched.changed();
          });
        this.#watchers.add(dialogue);
        traceSubscription(traces, dialogue, first);
        return watcher;
      },
    };
  }

  /** Tells each watcher to subscribe again, which it will do at another node or after the restart. */
  close(): void {
    for (const dialogue of [...this.#watchers]) dialogue.terminate(503);
  }

  readonly #review = (): void => {
    const stale = [...this.#stale];
    this.#stale.clear();
    for (const watched of stale) {
      const dialogs = this.#read(watched);
      if (JSON.stringify(dialogs) === JSON.stringify(watched.here)) continue;
      watched.here = dialogs;
      watched.changed();
    }
  };

  #read({ tenant, userid }: Watched): DialogState[] {
    return this.#finder
      .peersOf(tenant, userid)
      .values()
      .flatMap(({ dialogues }) => dialogues.values())
      .map(stateOf)
      .filter((state) => state !== undefined)
      .take(MAX_DIALOGS)
      .toArray();
  }
}

function traceSubscription(ring: TraceRing, dialogue: Dialogue, request: Request): void {
  const { Type: method, From: from, 'Request-URI': to } = request;
  if (!ring.wants('', method, dialogue.peer.id, from, to)) return;
  const trace = ring.begin({ slp: '', method, from, to }, (text) => text);
  dialogue.watch(LegTap.on(trace, dialogue.peer, dialogue.id))?.message('in', request, method);
}

/** One subscription. */
class Watcher implements Owner {
  readonly ended: () => void;
  readonly #dialogue: Dialogue;
  readonly #watched: Watched;
  readonly #entity: string;
  readonly #subscription: Subscription;
  #version: number;
  /** The calls in the last document. */
  #shown: DialogState[] | undefined;

  constructor(dialogue: Dialogue, first: Request, watched: Watched, entity: string, ended: () => void) {
    this.#dialogue = dialogue;
    this.#watched = watched;
    this.#entity = entity;
    // In a restored dialogue, the `CSeq` has counted every document that the watcher has had.
    this.#version = dialogue.nextBye.CSeq - 1;
    this.#subscription = new Subscription(dialogue, 'notifier', first);
    this.ended = ended;
  }

  notify(): void {
    if (this.#shown && JSON.stringify(this.#current) !== JSON.stringify(this.#shown))
      this.#subscription.notify(this.#read);
  }

  /** The dialogue must not be called back while it delivers. */
  deliver(message: Message): void {
    if (message.Type !== 'RESPONSE' && isAnsweredByPlugin(message.Type)) queueMicrotask(() => this.#answer(message));
  }

  #answer(request: Request): void {
    const code = request.Type !== 'SUBSCRIBE' ? 405 : eventOf(request) !== 'dialog' ? 489 : 200;
    this.#dialogue.send(responseTo(request, this.#subscription.isOver ? 481 : code));
    if (code !== 200) return;
    if (request.Expire === 0) this.#subscription.end('timeout', this.#read());
    else this.#subscription.notify(this.#read);
    this.#dialogue.settle();
  }

  get #current(): DialogState[] {
    return [...this.#watched.here, ...this.#watched.elsewhere].slice(0, MAX_DIALOGS);
  }

  /** Some phones put a lamp out only for a dialog that is `terminated`, so a call that has ended is listed once more. */
  readonly #read = (): Notification => {
    const current = this.#current;
    const ended = (this.#shown ?? []).filter(({ id }) => !current.some((dialog) => dialog.id === id));
    const dialogs = [...current, ...ended.map((dialog) => ({ ...dialog, state: 'terminated' as const }))];
    this.#shown = current;
    return { 'Content-Type': DIALOG_INFO, Body: writeDialogInfo(this.#entity, this.#version++, dialogs) };
  };
}
