import type { HostStatus, PluginStatus } from '../../src/api/routes/shapes.ts';
import type { Client } from '../../src/sdk/client/index.ts';
import type { TraceSummary } from '../../src/trace/shapes.ts';
import { ask, queryOf } from '../api.ts';
import { Problem, useAction } from '../parts.tsx';
import { addressOf, openLine, slpsOf } from './line.ts';

const RING_MS = 400;
const TALK_MS = 2000;

const sdp = (who: string) => ({
  body: [
    'v=0',
    `o=${who} 1 1 IN IP4 0.0.0.0`,
    's=-',
    'c=IN IP4 0.0.0.0',
    't=0 0',
    'm=audio 9 RTP/AVP 0',
    'a=inactive',
    '',
  ].join('\r\n'),
  headers: { 'Content-Type': 'sdp' },
});

/** Two users of its own, so that nobody's connection is taken over. It resolves, to the dialogue, at the answer. */
async function place(url: string, domain: string): Promise<string> {
  const suffix = Math.random().toString(36).slice(2, 6);
  const lines: Client[] = [];
  try {
    for (const name of ['alice', 'bob']) lines.push(await openLine(url, `${name}-${suffix}@${domain}`));
    const [alice, bob] = lines as [Client, Client];
    bob.on('call', (call) => {
      call.ring();
      setTimeout(() => call.answer(sdp('bob')), RING_MS);
    });
    const call = alice.call(bob.userid, { slp: 'b2bua', ...sdp('alice') });
    await call.response;
    setTimeout(() => call.hangUp(), TALK_MS);
    return call.invite.DialogueID;
  } finally {
    for (const line of lines) setTimeout(() => line.close(), 2 * TALK_MS);
  }
}

/** One click, from nothing to a ladder. It is there only where it can work. */
export function TestCall({ host, plugins }: { host: HostStatus; plugins: PluginStatus[] }) {
  const { run, isBusy, problem } = useAction();
  const tenant = host.tenants.find(({ name, needsToken }) => !needsToken && slpsOf(plugins, name).includes('b2bua'));
  if (!tenant) return null;
  const show = async (): Promise<void> => {
    const search = await place(addressOf(host), tenant.domain);
    const [trace] = await ask<TraceSummary[]>('GET', `/traces?${queryOf({ search })}`);
    if (!trace) throw new Error('The call was placed, but not traced: tracing is narrowed, or the host is busy');
    location.hash = `#/calls/${trace.id}`;
  };
  return (
    <>
      <button class="primary" onClick={() => run(show)}>
        {isBusy ? 'Calling…' : 'Place a test call'}
      </button>
      <Problem text={problem} />
    </>
  );
}
