import { startHost } from 'slphost/testing';
import { expect } from 'vitest';

/** The plugins that ship are tested as anyone's would be. */
export const startShipped = (name, options) =>
  startHost({ plugins: [new URL(`../../plugins/${name}`, import.meta.url)], patienceMs: 20_000, ...options });

export async function expectNothingLeft(host) {
  await host.settle();
  for (const name of ['dialogues', 'transactions', 'sessions', 'tasks', 'plugin_errors_total'])
    expect(await host.metric(name), name).toBe(0);
}

/** What a party has been sent and has not read, in short, once all has settled. */
export async function got(host, party) {
  await host.settle();
  return party.inbox.splice(0).map(({ Type, Code }) => Code ?? Type);
}

/** Makes a party answer BYE and CANCEL, and the host's keep-alives, as any phone would. It keeps the first two. */
export function polite(party) {
  party.onMessage = (message) => {
    const isKeepAlive = message.Type === 'UPDATE' && !message.Body && !party.wantsUpdates;
    if (message.Type === 'INVITE') party.invite = message;
    if (message.Type === 'BYE' || message.Type === 'CANCEL' || isKeepAlive) party.answer(message, 200);
    if (message.Type === 'CANCEL' && !party.ignoresCancel) party.answer(party.invite, 487);
    return isKeepAlive;
  };
  return party;
}
