/** What a session saves with its call, so that it can go on in the next instance. */
import type { RunStep } from './scripts.ts';

/** Deeper than this, a value is taken to be circular. */
const MAX_DEPTH = 16;

/** A feature's timer. `dueAt` is by `Date.now()`. */
export interface SavedTimer extends Pick<RunStep, 'parameters' | 'isCritical'> {
  feature: string;
  dueAt: number;
}

/**
 * The state fields that hold plain data and differ from their initial values. JSON has no `Map`, `Set` or `undefined`,
 * so the fields with such values are listed by name.
 */
export interface SavedFields {
  values: Record<string, unknown>;
  maps: string[];
  sets: string[];
  unset: string[];
}

export interface SavedSession extends SavedFields {
  timers: SavedTimer[];
  /** Set if a feature has asked to end the session, and its point's scripts had not finished. */
  endCode?: number;
}

export function saveFields(state: object, first: object): SavedFields {
  const saved: SavedFields = { values: {}, maps: [], sets: [], unset: [] };
  for (const field in state) {
    const value: unknown = state[field as keyof object];
    if (value === first[field as keyof object]) continue;
    const data = value instanceof Map || value instanceof Set ? [...value] : value;
    if (value === undefined) saved.unset.push(field);
    if (value === undefined || !isPlain(data, MAX_DEPTH)) continue;
    saved.values[field] = data;
    if (data !== value) saved[value instanceof Map ? 'maps' : 'sets'].push(field);
  }
  return saved;
}

/** Restores the saved fields. Every other field keeps its initial value. */
export function restoreFields(state: object, { values, maps, sets, unset }: SavedFields): void {
  for (const [field, data] of Object.entries(values)) {
    const entries = data as [unknown, unknown][];
    Reflect.set(state, field, maps.includes(field) ? new Map(entries) : sets.includes(field) ? new Set(entries) : data);
  }
  for (const field of unset) Reflect.set(state, field, undefined);
}

/** Whether JSON would give the value back as it is. */
function isPlain(value: unknown, depth: number): boolean {
  if (typeof value === 'number') return Number.isFinite(value);
  if (typeof value !== 'object') return typeof value === 'string' || typeof value === 'boolean';
  if (value === null) return true;
  if (depth === 0) return false;
  if (Array.isArray(value)) return value.every((item) => isPlain(item, depth - 1));
  if (Object.getPrototypeOf(value) !== Object.prototype) return false;
  return Object.values(value).every((item) => item === undefined || isPlain(item, depth - 1));
}
