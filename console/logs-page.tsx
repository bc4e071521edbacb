import { useEffect, useState } from 'preact/hooks';
import { queryOf, send, type ApiError } from './api.ts';
import { clockTime } from './format.ts';
import { Badge, Empty, Heading, Problem, Select, type Tone } from './parts.tsx';
import { useScope, type PageProps } from './scope.tsx';

const MAX_LINES = 500;
const PAINT_MS = 250;
const RETRY_MS = 2000;
const TONES: Record<string, Tone> = { debug: 'plain', info: 'good', warn: 'warn', error: 'bad' };

type Line = { time: string; level: string; msg: string; tenant?: string; slp?: string; stack?: string } & Record<
  string,
  unknown
>;

/** Newest first. */
function useLog(query: string, isPaused: boolean): { lines?: [number, Line][]; problem?: string } {
  const [state, setState] = useState<ReturnType<typeof useLog>>({});
  useEffect(() => {
    if (isPaused) return undefined;
    const stop = new AbortController();
    let [texts, seen, painted] = [[] as string[], 0, -1];
    const painter = setInterval(() => {
      if (painted === seen) return;
      painted = seen;
      setState({
        lines: texts.map((text, at): [number, Line] => [seen - texts.length + at, JSON.parse(text) as Line]).reverse(),
      });
    }, PAINT_MS);
    const follow = async (): Promise<never> => {
      const { body } = await send('GET', `/logs?follow=true&lines=${MAX_LINES}&${query}`, undefined, stop.signal);
      const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
      [texts, painted] = [[], -1];
      for (let rest = '', chunk; (chunk = (await reader?.read())?.value) !== undefined;) {
        const more = (rest + chunk).split('\n');
        rest = more.pop() ?? '';
        seen += more.length;
        texts = [...texts, ...more].slice(-MAX_LINES);
      }
      throw new Error('The host has closed the log');
    };
    const keepFollowing = (): void =>
      void follow().catch((error: unknown) => {
        if (stop.signal.aborted) return;
        painted = seen;
        setState((last) => ({
          ...last,
          problem: (error as ApiError).status === 0 ? undefined : (error as Error).message,
        }));
        setTimeout(() => stop.signal.aborted || keepFollowing(), RETRY_MS);
      });
    keepFollowing();
    return () => {
      stop.abort();
      clearInterval(painter);
    };
  }, [query, isPaused]);
  return state;
}

export function LogsPage(props: PageProps) {
  const { tenant, plugin, fields } = useScope(props);
  const [level, setLevel] = useState('debug');
  const query = queryOf({ tenant, plugin, level });
  // Choosing another filter ends the pause.
  const [pausedAt, pauseAt] = useState<string>();
  const isPaused = pausedAt === query;
  const { lines, problem } = useLog(query, isPaused);
  return (
    <section>
      <Heading title="Logs">
        {fields}
        <Select
          label="Level"
          value={level}
          set={setLevel}
          options={[
            ['debug', 'All'],
            ['info', 'Info and up'],
            ['warn', 'Warnings and up'],
            ['error', 'Errors'],
          ]}
        />
        <button onClick={() => pauseAt(isPaused ? undefined : query)}>{isPaused ? 'Resume' : 'Pause'}</button>
      </Heading>
      <Problem text={problem} />
      {lines?.length === 0 ? (
        <Empty title="Nothing has been logged">
          <p>Lines that match appear here as they are written.</p>
        </Empty>
      ) : (
        <ol class="card log" aria-label="Lines, newest first" hidden={!lines}>
          {lines?.map(([key, line]) => (
            <LogLine key={key} line={line} />
          ))}
        </ol>
      )}
    </section>
  );
}

function LogLine({ line: { time, level, msg, tenant, slp, stack, ...others } }: { line: Line }) {
  const details = Object.entries(others).map(
    ([name, value]) => `${name}=${typeof value === 'string' ? value : JSON.stringify(value)}`,
  );
  return (
    <li>
      <time dateTime={time}>{clockTime(time)}</time>
      <Badge tone={TONES[level] ?? 'bad'}>{level}</Badge>
      <span class="source">{[tenant === 'default' && slp ? '' : tenant, slp].filter(Boolean).join('/') || 'host'}</span>
      <div>
        <bdi>{msg}</bdi> <span class="faint">{details.join(' ')}</span>
        {stack && (
          <details>
            <summary>Stack</summary>
            <pre>{stack}</pre>
          </details>
        )}
      </div>
    </li>
  );
}
