import type { SnapshotSource } from '../../base/snapshots.ts';
import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';

export interface Slot {
  readonly number: number;
  /** A slot without a source is free. */
  source: (Pick<SnapshotSource, 'snapshot'> & Partial<Pick<SnapshotSource, 'tenant'>>) | undefined;
  /** Whether the database has a snapshot of this source, or is being sent one. */
  isStored: boolean;
  isDirty: boolean;
  /** Something waits for its next write, so its tenant's rate does not delay that. */
  isUrgent: boolean;
}

/** Which source has which slot of one set, and which slots the database has yet to be given. */
export class SlotTable {
  readonly #all: Slot[] = [];
  readonly #free: Slot[] = [];
  #dirty: Slot[] = [];
  readonly #bySource = new ChurnMap<SnapshotSource, Slot>();
  /** A new source gets its slot only at the second `age`, so a call that ends at once costs no write. */
  #newest = new Set<SnapshotSource>();
  #older = new Set<SnapshotSource>();

  get size(): number {
    return this.#all.length - this.#free.length;
  }

  get waiting(): number {
    return this.#dirty.length + this.#newest.size + this.#older.size;
  }

  get hasDirty(): boolean {
    return this.#dirty.length > 0;
  }

  get entries(): [SnapshotSource, Slot][] {
    return [...this.#bySource.entries()];
  }

  isStored(source: SnapshotSource): boolean {
    return this.#bySource.get(source)?.isStored === true;
  }

  changed(source: SnapshotSource): void {
    const slot = this.#bySource.get(source);
    if (slot) this.markDirty(slot);
    else if (!this.#older.has(source)) this.#newest.add(source);
  }

  ended(source: SnapshotSource): void {
    const slot = this.#bySource.get(source);
    if (!this.#newest.delete(source)) this.#older.delete(source);
    if (!slot) return;
    this.#bySource.delete(source);
    slot.source = undefined;
    slot.isStored = false;
    this.#free.push(slot);
    this.markDirty(slot);
  }

  /** The slot keeps the source's present snapshot, whatever becomes of the source. */
  freeze(source: SnapshotSource, slot: Slot, isBeingWritten: boolean): void {
    const last = slot.isDirty || isBeingWritten ? source.snapshot() : undefined;
    this.#bySource.delete(source);
    slot.source = last && { snapshot: () => last };
  }

  age(): void {
    for (const source of this.#older) {
      const slot = this.#free.pop() ?? this.#newSlot();
      slot.source = source;
      this.#bySource.set(source, slot);
      this.markDirty(slot);
    }
    this.#older = this.#newest;
    this.#newest = new Set();
  }

  markDirty(slot: Slot): void {
    if (!slot.isDirty) this.#dirty.push(slot);
    slot.isDirty = true;
  }

  markUrgent(source: SnapshotSource): void {
    const slot = this.#bySource.get(source);
    if (slot) slot.isUrgent = true;
  }

  markAllDirty(): void {
    for (const slot of this.#all) if (slot.source) this.markDirty(slot);
  }

  takeDirty(): Slot[] {
    const slots = this.#dirty;
    this.#dirty = [];
    for (const slot of slots) slot.isDirty = false;
    return slots;
  }

  #newSlot(): Slot {
    const slot = { number: this.#all.length, source: undefined, isStored: false, isDirty: false, isUrgent: false };
    this.#all.push(slot);
    return slot;
  }
}
