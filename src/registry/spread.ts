import type { Manifest } from '../../sandbox/bundler/manifest.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import type { Release } from '../deploy/history.ts';
import type { Resources } from './resources.ts';
import { Slot } from './slot.ts';

const UNSORTED: Refusal = { code: 503, reason: 'The SLP is starting', retryAfter: 1 };

/** One release in as many isolates as `limits.isolates` gives a plugin that has partitions. The first leads. */
export class Spread {
  readonly lead: Slot;
  /** Of the release that runs, or of the first while it starts. */
  manifest: Manifest | undefined;
  readonly #plugin: Resources;
  /** In a trial: the spread whose state it starts from. */
  readonly #parent: Spread | undefined;
  readonly #lanes: Slot[];
  #draining: Slot[] = [];

  constructor(plugin: Resources, parent?: Spread) {
    this.#plugin = plugin;
    this.#parent = parent;
    this.lead = new Slot(plugin, 0, parent?.lead);
    this.#lanes = [this.lead];
  }

  get slots(): Slot[] {
    this.#draining = this.#draining.filter(({ versions }) => versions.size > 0);
    return [...this.#lanes, ...this.#draining];
  }

  /** The lead stands in for an isolate that has never started. */
  pick(partition = 0): Slot {
    const slot = this.#lanes[partition % this.#lanes.length] as Slot;
    return slot.release || slot.door.isHeld ? slot : this.lead;
  }

  /** Resolves to whether the lead has started it. If not, the others do not try. */
  async run(release: Release): Promise<boolean> {
    if (!this.lead.release) {
      this.#shape(release.manifest);
      // What has waited for the first build has come before anyone knew where it belongs.
      const isDivided = this.#lanes.length > 1 || this.#plugin.context.config.current.cluster;
      if (release.manifest.partitionBy && isDivided) this.lead.door.refuseAll(UNSORTED);
    }
    const hasStarted = await this.lead.run(release);
    await this.follow();
    return hasStarted;
  }

  /** Brings the others into line with the lead and the settings. */
  async follow(): Promise<void> {
    const { release } = this.lead;
    this.#shape(release?.manifest);
    if (!release) return;
    await Promise.all(this.#lanes.filter((slot) => slot.release !== release).map((slot) => slot.run(release)));
  }

  /** The calls in progress go on, and the dialogues that wait go to `heir`. */
  withdraw(heir?: Spread): void {
    for (const [lane, slot] of this.#lanes.entries()) slot.withdraw(heir?.pick(lane));
    this.#draining.push(...this.#lanes.splice(1));
    this.manifest = undefined;
  }

  #shape(manifest: Manifest | undefined): void {
    const count = manifest?.partitionBy ? this.#plugin.limits.isolates : 1;
    const spare = this.#lanes.splice(count);
    this.manifest = manifest;
    if (!this.#parent) this.#plugin.metrics.lanes = count;
    for (const slot of spare) slot.withdraw(this.lead);
    this.#draining.push(...spare);
    for (let lane = this.#lanes.length; lane < count; lane++)
      this.#lanes.push(new Slot(this.#plugin, lane, this.#parent?.pick(lane)));
  }
}
