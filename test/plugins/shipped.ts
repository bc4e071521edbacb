import { startHost } from 'slphost/testing';
import { expect } from 'vitest';

/** The plugins that ship are tested as anyone's would be. */
export const startShipped = (name) =>
  startHost({ plugins: [new URL(`../../plugins/${name}`, import.meta.url)], patienceMs: 20_000 });

export async function expectNothingLeft(host) {
  await host.settle();
  for (const name of ['dialogues', 'transactions', 'sessions', 'tasks', 'plugin_errors_total'])
    expect(await host.metric(name), name).toBe(0);
}
