const LEAST_DELETES = 32;

/**
 * A `Map` for entries that come and go all the time. V8 replaces a map's storage as they do, and each old storage points
 * to the next: once one has reached the old generation, all that is ever put in survives until a full collection. Moving
 * to a new map now and then ends that chain.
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

  /** A loop that deletes entries may later be given one that it has deleted. */
  entries(): MapIterator<[Key, Value]> {
    return this.#map.entries();
  }

  values(): MapIterator<Value> {
    return this.#map.values();
  }
}
