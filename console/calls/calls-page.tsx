import { useEffect, useState } from 'preact/hooks';
import type { CallStatus } from '../../src/api/routes/shapes.ts';
import type { TraceSummary } from '../../src/trace/shapes.ts';
import { queryOf, usePolled } from '../api.ts';
import { clockTime, count, duration } from '../format.ts';
import { Empty, Heading, Input, Problem, Select } from '../parts.tsx';
import { TestCall } from '../phone/test-call.tsx';
import { useScope, type PageProps } from '../scope.tsx';
import { Outcome } from './outcome.tsx';
import { NarrowingPanel } from './trace-filter.tsx';

const HOLD_MS = 3000;
const KINDS: [string, string][] = [
  ['', 'All'],
  ['INVITE', 'Calls'],
  ['MESSAGE', 'Messages'],
  ['HTTP', 'HTTP requests'],
];

export function CallsPage(props: PageProps) {
  const { host, plugins, query } = props;
  const { tenant, plugin, fields } = useScope(props);
  const [search, setSearch] = useState(query.get('search') ?? '');
  const [method, setMethod] = useState('');
  const path = `/traces?${queryOf({ tenant, plugin, method, search })}`;
  // Rows do not move from under a pointer or the keyboard that is choosing one.
  const [frozen, freeze] = useState<{ path: string; rows: TraceSummary[] | undefined }>();
  const held = frozen?.path === path ? frozen.rows : undefined;
  useEffect(() => {
    const timer = setTimeout(() => freeze(undefined), HOLD_MS);
    return () => clearTimeout(timer);
  }, [frozen]);
  const { data, error } = usePolled<TraceSummary[]>(path, 1000);
  const traces = held?.map((each) => data?.find(({ id }) => id === each.id) ?? each) ?? data;
  const chosen = host.tenants.find(({ name }) => name === tenant) ?? host.tenants[0];
  const [grip, release] = [() => freeze({ path, rows: traces }), () => freeze(undefined)];
  return (
    <section>
      <Heading title="Calls">
        <Input label="Search" type="search" placeholder="user, dialogue or SLP" value={search} set={setSearch} />
        {fields}
        <Select label="Kind" value={method} set={setMethod} options={KINDS} />
      </Heading>
      <Problem text={error?.status ? error.message : undefined} />
      {chosen && <NarrowingPanel key={chosen.name} tenant={chosen} plugins={plugins} />}
      {traces?.length === 0 &&
        (search + plugin + method !== '' ? (
          <Empty title="No traced call matches" />
        ) : (
          <Empty title="No calls yet">
            <p>
              Each call and message shows here as it happens, from JSIP and from SIP, under the tenant whose plugin
              takes it.
            </p>
            <TestCall host={host} plugins={plugins} />
          </Empty>
        ))}
      {traces?.[0] && (
        <table class="card" onPointerMove={grip} onPointerLeave={release} onFocusIn={grip} onFocusOut={release}>
          <thead>
            <tr>
              {['Started', 'Request', 'From', 'To', 'SLP', 'Lasted', 'Result'].map((title) => (
                <th key={title}>{title}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {traces.map((trace) => (
              <Row key={trace.id} trace={trace} />
            ))}
          </tbody>
        </table>
      )}
      {chosen && chosen.sessions > 0 && (
        <LiveCalls tenant={chosen.name} sessions={chosen.sessions} search={search.trim()} />
      )}
    </section>
  );
}

function Row({ trace }: { trace: TraceSummary }) {
  const { id, startedAt, method, from, to, tenant, slp, durationMs, parties } = trace;
  return (
    <tr>
      <td>
        <a href={`#/calls/${id}`} aria-label={`${method} from ${from} to ${to} at ${clockTime(startedAt)}`}>
          {clockTime(startedAt)}
        </a>
      </td>
      <td>
        {method} {parties.some(({ protocol }) => protocol === 'SIP') && <small class="faint">SIP</small>}
      </td>
      <td class="party">{from}</td>
      <td class="party">{to}</td>
      <td>
        {tenant !== 'default' && <span class="faint">@{tenant}/</span>}
        {slp || '–'}
      </td>
      <td>{duration(durationMs)}</td>
      <td>
        <Outcome trace={trace} />
      </td>
    </tr>
  );
}

/** Under load only a sample is traced. The host still knows who is in the others. */
function LiveCalls({ tenant, sessions, search }: { tenant: string; sessions: number; search: string }) {
  const [isOpen, setOpen] = useState(false);
  const path = `/tenants/${tenant}/calls?limit=50&${queryOf({ userid: search })}`;
  const { data: calls } = usePolled<CallStatus[]>(isOpen ? path : undefined, 5000);
  return (
    <details class="card narrowing" onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
      <summary>
        Live calls of {tenant}, traced or not: {count(sessions)} legs
      </summary>
      {calls?.length === 0 && <p class="faint">None has a leg with exactly that userid.</p>}
      <ul>
        {calls?.map(({ id, slp, legs, control, hasOutlived, trace }) => (
          <li key={id}>
            {legs.map(({ userid }) => userid).join(' ↔ ')}{' '}
            <span class="faint">
              through {slp}, {legs[0]?.state}
              {control !== 'plugin' && ', relayed by the host'}
              {hasOutlived && ', has outlived an instance'}
            </span>{' '}
            {trace && <a href={`#/calls/${trace}`}>Ladder</a>}
          </li>
        ))}
      </ul>
    </details>
  );
}
