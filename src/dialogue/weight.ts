const OBJECT_BYTES = 64;
const SLOT_BYTES = 16;

/** Estimates the memory that parsed JSON takes. Text length would mislead: `[{},{},{}]` is large once parsed. */
export function weightOf(value: unknown): number {
  if (typeof value === 'string') return SLOT_BYTES + value.length;
  if (typeof value !== 'object' || value === null) return SLOT_BYTES;
  let weight = OBJECT_BYTES;
  if (Array.isArray(value)) for (const item of value) weight += weightOf(item);
  else for (const key in value) weight += key.length + weightOf((value as Record<string, unknown>)[key]);
  return weight;
}
