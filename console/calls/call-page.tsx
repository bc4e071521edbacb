import { useState } from 'preact/hooks';
import { layOut, type Rung } from '../../src/trace/rungs.ts';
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
function readable({ detail, kind }: Rung): string {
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
  const { rails = [], rungs = [] } = trace ? layOut(trace) : {};
  const rung = rungs[chosen];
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
            <Ladder rails={rails} rungs={rungs} chosen={chosen} choose={choose} />
            {rung && (
              <aside class="card message" aria-label="The chosen event" tabIndex={0}>
                <h2>{rung.kind === 'feature' ? 'Features' : rung.kind === 'log' ? 'Log' : rung.label}</h2>
                {rung.from !== rung.to && (
                  <p class="faint">
                    <bdi>{rails[rung.from]?.name}</bdi> → <bdi>{rails[rung.to]?.name}</bdi>
                  </p>
                )}
                <pre>{readable(rung)}</pre>
              </aside>
            )}
          </div>
        </>
      )}
    </section>
  );
}
