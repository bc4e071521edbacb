import { useState } from 'preact/hooks';
import type { HostStatus, PluginStatus } from '../../src/api/routes/shapes.ts';
import type { TraceFilter } from '../../src/trace/shapes.ts';
import { ask, usePolled } from '../api.ts';
import { Form, Input, Problem, Select, useAction } from '../parts.tsx';

const SHARES = [100, 10, 1, 0];

function inWords({ user, plugin, percent }: TraceFilter, rate: number): string {
  if (percent === 0 || rate === 0) return 'off';
  const only = [user && `with ${user}`, plugin && `through ${plugin}`].filter(Boolean).join(' and ');
  return `${percent === 100 ? 'all' : `${percent}% of`} calls${only && ` ${only}`}, up to ${rate} a second`;
}

/** Says what one tenant traces, and opens to change that. */
export function NarrowingPanel({
  tenant,
  plugins,
}: {
  tenant: HostStatus['tenants'][number];
  plugins: PluginStatus[];
}) {
  const path = `/tenants/${tenant.name}/tracing`;
  const { data: current, refresh } = usePolled<TraceFilter>(path, 10_000);
  const [edits, setEdits] = useState<Partial<TraceFilter>>({});
  const { run, problem } = useAction();
  if (!current) return null;
  const wanted = { ...current, ...edits };
  const names = plugins.filter((each) => each.tenant === tenant.name).map(({ name }) => name);
  return (
    <details class="card narrowing">
      <summary>
        Tracing for {tenant.name}: {inWords(current, tenant.traceRate)}
      </summary>
      <Form submit={() => run(() => ask('PUT', path, wanted).then(refresh))}>
        <Input
          label="Only this user"
          placeholder="anyone"
          value={wanted.user}
          set={(user) => setEdits({ ...edits, user })}
        />
        <Select
          label="Only this plugin"
          value={wanted.plugin}
          set={(plugin) => setEdits({ ...edits, plugin })}
          options={[['', 'Any'], ...names]}
        />
        <Select
          label="Sample"
          value={String(wanted.percent)}
          set={(percent) => setEdits({ ...edits, percent: Number(percent) })}
          options={[...new Set([...SHARES, wanted.percent])].map((share) => [
            String(share),
            share === 0 ? 'Off' : `${share}%`,
          ])}
        />
        <button class="primary">Apply</button>
      </Form>
      <Problem text={problem} />
    </details>
  );
}
