import { setTimeout as sleep } from 'node:timers/promises';
import type { BuildFailure, FreshBuild } from '../../../sandbox/bundler/build.ts';
import type { Bundler } from '../../../sandbox/bundler/bundler.ts';
import type { Inputs } from '../../../sandbox/bundler/inputs.ts';
import { describeError } from '../../../sandbox/platform/system-error.ts';
import { Debounced } from '../../base/debounced.ts';
import type { Plugin } from '../lifecycle/plugin.ts';
import { buildOrder, isGone } from './layout.ts';

/** Long enough for an editor to finish saving. */
export const QUIET_MS = 15;
/** A folder that is being swapped is gone for a moment. */
const ABSENCE_MS = 120;
/** A build that has failed through no fault of the plugin's is tried again after this delay, which doubles each time. */
const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 10_000;

interface FolderOwner {
  /** Whether the plugin is still to follow its folder. */
  isFollowed(): boolean;
  folderGone(): void;
}

/** Builds one plugin's folder when it may have changed, and offers the result to the plugin's rollout. */
export class FolderBuild {
  readonly plugin: Plugin;
  readonly refresh: Debounced;
  /** What the last build has looked at. */
  inputs: Inputs | undefined;
  readonly #bundler: Bundler;
  readonly #owner: FolderOwner;
  #retries = 0;
  #retry: NodeJS.Timeout | undefined;

  constructor(plugin: Plugin, bundler: Bundler, owner: FolderOwner) {
    this.plugin = plugin;
    this.#bundler = bundler;
    this.#owner = owner;
    this.refresh = new Debounced(QUIET_MS, () => plugin.rollout.changes.run(() => this.#build()));
  }

  stop(): void {
    this.refresh.cancel();
    clearTimeout(this.#retry);
  }

  async #build(): Promise<void> {
    const { plugin } = this;
    const { tenant, name, scope } = plugin;
    const order = buildOrder(scope.context.root, tenant.name, name, scope.limits);
    clearTimeout(this.#retry);
    if (!this.#owner.isFollowed()) return;
    if (await staysGone(order.folder)) return this.#owner.folderGone();
    const [built, unread] = await Promise.all([
      this.#bundler.build(tenant.name, order),
      scope.history.load().catch((error: unknown) => ({ error: describeError(error), isTransient: true })),
    ]);
    const result = unread ?? built;
    this.inputs = built.inputs ?? this.inputs;
    // A folder that went during the build is not broken. The next build finds that it has gone.
    if ('error' in result && (await isGone(order.folder))) return this.refresh.trigger();
    if (!this.#owner.isFollowed()) return;
    this.#planRetry(result);
    await plugin.rollout.offer(result);
  }

  /** A build that ran out of time gets one more try, since the machine may have been busy. */
  #planRetry(result: FreshBuild | BuildFailure): void {
    const isDue = 'error' in result && (result.isTransient ?? (result.limit === 'buildTime' && this.#retries === 0));
    if (isDue)
      this.#retry = setTimeout(
        () => void this.refresh.run(),
        Math.min(FIRST_RETRY_MS * 2 ** this.#retries, LONGEST_RETRY_MS),
      );
    this.#retries = isDue ? this.#retries + 1 : 0;
  }
}

async function staysGone(folder: string): Promise<boolean> {
  for (let waited = 0; await isGone(folder); waited += 2 * QUIET_MS) {
    if (waited >= ABSENCE_MS) return true;
    await sleep(2 * QUIET_MS);
  }
  return false;
}
