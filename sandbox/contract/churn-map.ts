const LEAST_DELETES = 32;

/**
 * A `Map` for entries that are added and deleted at a high rate. V8 keeps replacing the storage of such a map, and each
 * old storage points to the next. Once one storage is in the old generation, this chain keeps every later entry alive
 * until a full garbage collection. Copying the entries to a new map from time to time breaks the chain.
 */
export class ChurnMap<Key, Value> {
  #map = new Map<Key, Value>();
  #deletes = 0;

  get size(): number {
    return this.#map.size;
  }

  has(key: Key): boolean {
    return this.#map.has(key);
  }

  get(key: Key): Value | undefined {
    return this.#map.get(key);
  }

  set(key: Key, value: Value): void {
    this.#map.set(key, value);
  }

  delete(key: Key): void {
    if (!this.#map.delete(key) || ++this.#deletes < Math.max(LEAST_DELETES, 4 * this.#map.size)) return;
    this.#map = new Map(this.#map);
    this.#deletes = 0;
  }

  /** If a loop deletes entries while it iterates, the iterator may still yield an entry that was deleted. */
  entries(): MapIterator<[Key, Value]> {
    return this.#map.entries();
  }

  values(): MapIterator<Value> {
    return this.#map.values();
  }
}
