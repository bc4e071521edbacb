import { useState } from 'preact/hooks';
import { layOut, type Arrow } from '../../src/trace/ladder-layout.ts';
import type { WholeTrace } from '../../src/trace/shapes.ts';
import { ask, usePolled } from '../api.ts';
import { duration } from '../format.ts';
import { Empty, Heading, Problem, useAction } from '../parts.tsx';
import { Ladder } from './ladder.tsx';
import { Outcome } from './outcome.tsx';

async function download(id: string): Promise<void> {
  const script = JSON.stringify(await ask('GET', `/traces/${id}/script`), null, 2);
  const href = URL.createObjectURL(new Blob([script], { type: 'application/json' }));
  Object.assign(document.createElement('a'), { href, download: `call-${id}.json` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** JSON is laid out, with a body of several lines after it as it is written. */
function readable({ detail, kind }: Arrow): string {
  if (kind === 'log' || !detail.startsWith('{')) return detail;
  try {
    const { Body, ...headers } = JSON.parse(detail) as Record<string, unknown>;
    const isLong = typeof Body === 'string' && Body.includes('\n');
    return isLong ? `${JSON.stringify(headers, null, 2)}\n\n${Body}` : JSON.stringify({ ...headers, Body }, null, 2);
  } catch {
    return detail;
  }
}

export function CallPage({ id }: { id: string }) {
  const { data: trace, error } = usePolled<WholeTrace>(`/traces/${id}`, 1000);
  const [chosen, choose] = useState(0);
  const { run, problem } = useAction();
  const { lifelines = [], arrows = [] } = trace ? layOut(trace) : {};
  const arrow = arrows[chosen];
  const title = trace ? (
    <>
      <bdi>{trace.from}</bdi> → <bdi>{trace.to}</bdi>
    </>
  ) : (
    'Call'
  );
  return (
    <section>
      <Heading title={title}>
        <a href="#/calls">All calls</a>
        {trace?.parties.some(({ dialogue }) => dialogue) && (
          <button onClick={() => run(() => download(id))}>Export as a script</button>
        )}
      </Heading>
      <Problem
        text={
          problem ??
          (trace && error?.status === 404
            ? 'Newer traces have taken its place, so it is no longer kept up to date.'
            : undefined)
        }
      />
      {!trace && error?.status === 404 && (
        <Empty title="That call is no longer kept">
          <p>Traces are in memory, and newer ones take their place.</p>
        </Empty>
      )}
      {trace && (
        <>
          <p class="faint facts">
            <Outcome trace={trace} /> {trace.method} · {new Date(trace.startedAt).toLocaleString('en-GB')} ·{' '}
            {duration(trace.durationMs)}
            {trace.slp && ` · ${trace.slp}, version ${trace.version}`}
            {trace.omitted > 0 && ` · ${trace.omitted} later events were not kept`}
          </p>
          <div class="call">
            <Ladder lifelines={lifelines} arrows={arrows} chosen={chosen} choose={choose} />
            {arrow && (
              <aside class="card message" aria-label="The chosen event" tabIndex={0}>
                <h2>{arrow.kind === 'feature' ? 'Features' : arrow.kind === 'log' ? 'Log' : arrow.label}</h2>
                {arrow.from !== arrow.to && (
                  <p class="faint">
                    <bdi>{lifelines[arrow.from]?.name}</bdi> → <bdi>{lifelines[arrow.to]?.name}</bdi>
                  </p>
                )}
                <pre>{readable(arrow)}</pre>
              </aside>
            )}
          </div>
        </>
      )}
    </section>
  );
}
