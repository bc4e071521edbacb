import { normalKey, type NumberDestination, type Numbers } from '../config/numbers.ts';

const MAX_PREFIX_LENGTH = 32;

const tables = new WeakMap<Numbers, Map<string, NumberDestination>>();

function tableOf(numbers: Numbers): Map<string, NumberDestination> {
  let table = tables.get(numbers);
  if (!table) tables.set(numbers, (table = new Map(Object.entries(numbers).map(([key, to]) => [normalKey(key), to]))));
  return table;
}

export const hasNumbers = (numbers: Numbers): boolean => tableOf(numbers).size > 0;

/** The entry for the user part of a normalised address: its own, or else that of its longest prefix. */
export function destinationOf(numbers: Numbers, dialled: string): NumberDestination | undefined {
  const table = tableOf(numbers);
  let found = table.get(dialled);
  if (!/^\+?[\d*#]+$/.test(dialled)) return found;
  for (let length = Math.min(dialled.length, MAX_PREFIX_LENGTH); !found && length >= 0; length--)
    found = table.get(`${dialled.slice(0, length)}*`);
  return found;
}
