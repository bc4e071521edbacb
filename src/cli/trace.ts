import { oneLine } from '../base/log/terminal.ts';
import { OperatorError } from '../base/operator-error.ts';
import { layOut } from '../trace/ladder-layout.ts';
import type { TraceSummary, WholeTrace } from '../trace/shapes.ts';
import { columns, print, report } from './output.ts';
import { Ladder } from './play/ladder.ts';
import { Remote, type RemoteOptions } from './remote.ts';

interface TraceOptions extends RemoteOptions {
  list?: boolean;
  search?: string;
  plugin?: string;
  whole?: boolean;
  script?: boolean;
}

/** With no id, shows the latest trace that the options match. */
export async function trace(id: string | undefined, options: TraceOptions): Promise<void> {
  const { list, search, plugin, tenant, json, whole = false } = options;
  const remote = await Remote.from(options);
  const query = new URLSearchParams(
    Object.entries({ search, plugin, tenant }).filter((entry): entry is [string, string] => entry[1] !== undefined),
  );
  const found =
    id !== undefined && !list ? [] : await remote.json<TraceSummary[]>('GET', `/traces?${query.toString()}`);
  if (list) return report(json, found, table);
  const chosen = id ?? found[0]?.id;
  if (chosen === undefined)
    throw new OperatorError(query.size > 0 ? 'no trace matches' : 'nothing has been traced yet');
  const path = `/traces/${encodeURIComponent(chosen)}`;
  if (options.script) return print(JSON.stringify(await remote.json('GET', `${path}/script`), null, 2));
  report(json, await remote.json<WholeTrace>('GET', path), (each) => draw(each, whole));
}

const outcomeOf = ({ isLive, code }: TraceSummary): string => `${code ?? '-'}${isLive ? ', live' : ''}`;

function table(traces: TraceSummary[]): string {
  const rows = traces.map((each) => [
    each.id,
    each.startedAt,
    each.tenant,
    each.slp || '-',
    each.method,
    each.from,
    each.to,
    outcomeOf(each),
  ]);
  return columns([['ID', 'STARTED', 'TENANT', 'SLP', 'METHOD', 'FROM', 'TO', 'RESULT'], ...rows]);
}

function draw(trace: WholeTrace, isWhole: boolean): string {
  const { id, method, from, to, startedAt, omitted } = trace;
  const { lifelines, arrows } = layOut(trace);
  const ladder = new Ladder(lifelines.map(({ name }) => name));
  const lines = arrows.flatMap(({ ms, from, to, label, detail }) => [
    from === to ? ladder.note(ms, from, label) : ladder.rung(ms, from, to, label),
    ...(isWhole
      ? detail
          .trimEnd()
          .split(/\r?\n/)
          .map((line) => `${' '.repeat(11)}${oneLine(line)}`)
      : []),
  ]);
  const title = oneLine(`${id}  ${startedAt}  ${method} from ${from} to ${to}: ${outcomeOf(trace)}`);
  return [title, '', ladder.head(), ...lines, ...(omitted > 0 ? [`${omitted} more events were not kept`] : [])].join(
    '\n',
  );
}
