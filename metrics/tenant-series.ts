/** The series that have the label `tenant`, and so may be shown to that tenant. */
import { split, type Labels, type Series } from './series.ts';
import type { OwnMetric, PluginReading, Tally, TenantReading, TrunkReading } from './stats.ts';

type Kind = 'gauge' | 'counter';

/** Publishes series that have one sample, or several, for each of some things. */
function forEach<Thing>(series: Series, names: string[], things: () => [Labels, Thing][]) {
  const many = (kind: Kind, name: string, help: string, more: string[], read: (thing: Thing) => [Labels, number][]) =>
    series[kind](name, help, [...names, ...more], () =>
      things().flatMap(([labels, thing]) => read(thing).map(([own, value]) => [{ ...labels, ...own }, value] as const)),
    );
  const single = (kind: Kind) => (name: string, help: string, read: (thing: Thing) => number) =>
    many(kind, name, help, [], (thing) => [[{}, read(thing)]]);
  const tally = (name: string, help: string, label: string, read: (thing: Thing) => Tally) =>
    many('counter', name, help, [label], (thing) => split(label, read(thing)));
  return { many, tally, gauge: single('gauge'), counter: single('counter') };
}

export function publishTenants(series: Series, tenants: () => TenantReading[]): void {
  const { gauge, tally } = forEach(series, ['tenant'], () => tenants().map((each) => [{ tenant: each.name }, each]));
  gauge('tenant_users', 'Its users, connected or within their grace.', ({ users }) => users);
  gauge('tenant_sessions', 'Its INVITE sessions.', ({ sessions }) => sessions);
  gauge('tenant_subscriptions', 'Its subscriptions.', ({ subscriptions }) => subscriptions);
  gauge('tenant_buffer_bytes', 'What the host holds of its messages.', ({ bytes }) => bytes);
  gauge(
    'tenant_call_bytes',
    'What the host holds of descriptions and saved state for its calls.',
    (each) => each.callBytes,
  );
  tally('tenant_limit_hits_total', 'Times that it reached a limit.', 'limit', ({ limitHits }) => limitHits);
  tally('client_limit_hits_total', 'Times that a client reached a limit.', 'limit', (each) => each.clientLimitHits);
}

export function publishTrunks(series: Series, trunks: () => TrunkReading[]): void {
  const { gauge, counter, many } = forEach(series, ['tenant', 'trunk'], () =>
    trunks().map((each) => [{ tenant: each.tenant, trunk: each.name }, each]),
  );
  gauge('trunk_up', '1 unless its servers or its registration have failed.', ({ isUp }) => Number(isUp));
  counter('trunk_failovers_total', 'Requests that went on to another of its servers.', ({ failovers }) => failovers);
  many('gauge', 'trunk_registered', '1 while this node is registered with the carrier.', [], ({ registration }) =>
    registration ? [[{}, Number(registration === 'registered')]] : [],
  );
  many('gauge', 'trunk_server_up', '1 unless the last request to the server has failed.', ['server'], ({ servers }) =>
    [...new Map(servers.map(({ address, isUp }) => [address, isUp]))].map(([server, isUp]) => [
      { server },
      Number(isUp),
    ]),
  );
}

export function publishPlugins(series: Series, plugins: () => PluginReading[]): void {
  const names = ['tenant', 'slp'];
  const labelled = (): [Labels, PluginReading][] =>
    plugins().map((each) => [{ tenant: each.tenant, slp: each.slp }, each]);
  const { gauge, counter, tally, many } = forEach(series, names, labelled);

  gauge('plugin_up', '1 if it takes new dialogues.', ({ state }) => Number(state === 'running' || state === 'asleep'));
  gauge('plugin_quarantined', '1 if it is quarantined.', ({ state }) => Number(state === 'quarantined'));
  gauge('plugin_versions', 'Live versions: the current one and those that are draining.', ({ versions }) => versions);
  gauge('plugin_instances', 'Its isolates, over all live versions.', ({ instances }) => instances);
  gauge('calls', 'Its calls, ringing or established.', ({ calls }) => calls);
  gauge('calls_relayed', 'Those of its calls that the host relays by itself.', ({ relayedCalls }) => relayedCalls);
  counter(
    'calls_outlived_total',
    'Calls that went on when their instance had gone.',
    ({ stats }) => stats.callsOutlived,
  );
  counter(
    'calls_offered_total',
    'Times that such a call was offered to a new instance.',
    ({ stats }) => stats.callsOffered,
  );
  counter(
    'calls_forwarded_total',
    "Callees' redirections that the host followed.",
    ({ stats }) => stats.callsForwarded,
  );
  counter(
    'calls_replaced_total',
    'Parties whose place was taken by an INVITE with Replaces.',
    ({ stats }) => stats.callsReplaced,
  );
  tally('transfers_total', 'Transfers that parties of its calls asked for.', 'result', ({ stats }) => stats.transfers);
  gauge('tasks', 'Live tasks.', ({ tasks }) => tasks);
  gauge('plugin_heap_bytes', 'Memory in use in its isolates after their last turns.', ({ heapBytes }) => heapBytes);
  gauge('plugin_queued_events', 'Events that it has yet to handle.', ({ queuedEvents }) => queuedEvents);
  counter('tasks_ended_total', 'Tasks that finished, failed or were reclaimed.', ({ stats }) => stats.tasksEnded);
  counter('plugin_cpu_seconds_total', 'CPU time in its isolates.', ({ stats }) => stats.cpuSeconds);
  counter('plugin_restarts_total', 'Times that it was started again after a failure.', ({ stats }) => stats.restarts);
  tally('plugin_errors_total', 'Errors of the plugin.', 'kind', ({ stats }) => stats.errors);
  tally('plugin_reloads_total', 'Changes to it after the first load.', 'result', ({ stats }) => stats.reloads);
  tally('plugin_limit_hits_total', 'Times that it reached a limit.', 'limit', ({ stats }) => stats.limitHits);
  tally('plugin_requests_total', 'HTTP requests to its API.', 'class', ({ stats }) => stats.requests);
  many('counter', 'plugin_calls_total', "Its calls to the host's services.", ['service', 'result'], ({ stats }) =>
    Object.entries(stats.calls).flatMap(([service, results]) => split('result', results, { service })),
  );
  series.histogram('plugin_turn_seconds', 'Wall time of each turn in an isolate.', names, () =>
    labelled().map(([labels, { stats }]) => [labels, stats.turnTime]),
  );

  const own = (kind: OwnMetric['kind']) => (plugin: PluginReading) =>
    plugin
      .ownMetrics()
      .flatMap((each): [Labels, number][] => (each.kind === kind ? [[{ name: each.name }, each.value]] : []));
  many('counter', 'plugin_events_total', 'The counters that it keeps itself.', ['name'], own('counter'));
  many('gauge', 'plugin_value', 'The gauges that it keeps itself.', ['name'], own('gauge'));
}
