import { useState } from 'preact/hooks';
import type { HostStatus, PluginStatus } from '../../src/api/routes/shapes.ts';
import type { Polled } from '../api.ts';
import { Empty, Heading, Input, Problem } from '../parts.tsx';
import { TestCall } from '../phone/test-call.tsx';
import { keyOf, type History } from './history.ts';
import { PluginCard } from './plugin-card.tsx';

const MAX_SHOWN = 50;

const isWell = ({ state, lastError }: PluginStatus): number => Number(!lastError && state !== 'quarantined');

export function PluginsPage({
  host,
  plugins,
  history,
}: {
  host: HostStatus;
  plugins: Polled<PluginStatus[]>;
  history: History;
}) {
  const [search, setSearch] = useState('');
  const { data: all, error, refresh } = plugins;
  const found = (all ?? [])
    .filter((plugin) => keyOf(plugin).toLowerCase().includes(search.trim().toLowerCase()))
    .sort((a, b) => isWell(a) - isWell(b) || keyOf(a).localeCompare(keyOf(b)));
  return (
    <section>
      <Heading title="Plugins">
        <Input label="Find" type="search" placeholder="plugin or tenant" value={search} set={setSearch} />
        <TestCall host={host} plugins={all ?? []} />
      </Heading>
      <Problem text={error?.status ? error.message : undefined} />
      {all?.length === 0 && (
        <Empty title="No plugins yet">
          <p>
            <code>slphost new hello</code> makes one, and <code>slphost deploy</code> uploads it. It shows here as soon
            as it is saved.
          </p>
        </Empty>
      )}
      {all?.length !== 0 && all && found.length === 0 && <Empty title="No plugin has that in its name" />}
      {found.slice(0, MAX_SHOWN).map((plugin) => (
        <PluginCard
          key={keyOf(plugin)}
          plugin={plugin}
          samples={history.get(keyOf(plugin))?.samples ?? []}
          isOperator={host.isOperator}
          changed={refresh}
        />
      ))}
      {found.length > MAX_SHOWN && (
        <p class="faint">And {found.length - MAX_SHOWN} more. Those in trouble come first.</p>
      )}
    </section>
  );
}
