/** Carries the state of users' calls to the nodes where somebody watches them. Nothing is sent about other users. */
import type { DialogState } from '../../calls/dialog-info.ts';
import type { OtherNodes, Watched } from '../../calls/dialog-notifier.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { ClusterContext } from '../context.ts';
import { Subjects } from '../membership/subjects.ts';

/** A node repeats whom it watches at this interval, and the others repeat those users' calls. */
const REPEAT_MS = 10_000;
/** What has not been repeated for this long is forgotten. */
const LIFETIME_MS = 25_000;
const USERS_PER_MESSAGE = 500;

type User = [tenant: string, userid: string];

interface Report {
  node: string;
  dialogs: DialogState[];
}

interface Asked {
  user: User;
  heard: (dialogs: DialogState[]) => void;
  /** By node. Only nodes that keep a call of the user are here. */
  reports: Map<string, { dialogs: DialogState[]; at: number }>;
}

export class DialogStates implements OtherNodes {
  readonly #context: ClusterContext;
  /** The users who are watched here. */
  readonly #asked = new Set<Asked>();
  /** The users who are watched at other nodes. */
  readonly #told = new Map<string, { at: number; tell: () => void; watched: Watched; stop: () => void }>();
  readonly #timer = setInterval(() => this.repeat(), REPEAT_MS).unref();

  constructor(context: ClusterContext) {
    this.#context = context;
    context.bus.subscribe(Subjects.watchedUsers, (message) => {
      for (const user of message.json<User[]>()) this.#tellOf(user);
    });
  }

  watch({ name }: Tenant, userid: string, heard: (dialogs: DialogState[]) => void): () => void {
    const { bus } = this.#context;
    const asked: Asked = { user: [name, userid], heard, reports: new Map() };
    const stop = bus.subscribe(Subjects.dialogs(name, userid), (message) => {
      const { node, dialogs } = message.json<Report>();
      if (dialogs.length > 0) asked.reports.set(node, { dialogs, at: performance.now() });
      else asked.reports.delete(node);
      this.#pass(asked);
    });
    this.#asked.add(asked);
    bus.publish(Subjects.watchedUsers, JSON.stringify([asked.user]));
    return () => {
      stop();
      this.#asked.delete(asked);
      heard([]);
    };
  }

  /** Call too when a node has joined. */
  repeat(): void {
    const oldest = performance.now() - LIFETIME_MS;
    const users = [...this.#asked].map(({ user }) => user);
    while (users.length > 0)
      this.#context.bus.publish(Subjects.watchedUsers, JSON.stringify(users.splice(0, USERS_PER_MESSAGE)));
    this.#forget((_, at) => at < oldest);
    for (const [key, { at, stop }] of this.#told) if (at < oldest && this.#told.delete(key)) stop();
  }

  /** The calls that the node kept have ended with it. */
  lose(node: string): void {
    this.#forget((id) => id === node);
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #forget(isGone: (node: string, at: number) => boolean): void {
    for (const asked of this.#asked)
      for (const [node, { at }] of asked.reports) if (isGone(node, at) && asked.reports.delete(node)) this.#pass(asked);
  }

  #pass({ heard, reports }: Asked): void {
    heard([...reports.values()].flatMap(({ dialogs }) => dialogs));
  }

  #tellOf([name, userid]: User): void {
    const { tenants, notifier, bus, id } = this.#context;
    const tenant = tenants.get(name);
    const key = `${name} ${userid}`;
    if (!tenant) return;
    let told = this.#told.get(key);
    if (!told) {
      let last: DialogState[] | undefined;
      const tell = (): void =>
        bus.publish(Subjects.dialogs(name, userid), JSON.stringify({ node: id, dialogs: (last = watched.here) }));
      // The listener is also called for what other nodes report, which must not be answered in turn.
      const { watched, stop } = notifier.follow(tenant, userid, () => watched.here !== last && tell());
      last = watched.here;
      this.#told.set(key, (told = { at: 0, tell, watched, stop }));
    }
    told.at = performance.now();
    if (told.watched.here.length > 0) told.tell();
  }
}
