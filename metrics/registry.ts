import { collectDefaultMetrics, Registry } from 'prom-client';
import { seriesIn, type Labels, type Samples, type Series } from './series.ts';
import type { PluginReading, Sources, Tally } from './stats.ts';

/** Gauges whose names end in `_total`, which promtool refuses. Each is the sum of a series that stays. */
const MISNAMED_DEFAULTS = [
  'nodejs_active_handles_total',
  'nodejs_active_requests_total',
  'nodejs_active_resources_total',
];

export function createRegistry(sources: Sources): Registry {
  const registry = new Registry();
  const series = seriesIn(registry);
  publishProtocol(series, sources);
  publishPlugins(series, sources);
  publishRunners(series, sources);
  collectDefaultMetrics({ register: registry });
  for (const name of MISNAMED_DEFAULTS) registry.removeSingleMetric(name);
  return registry;
}

const one =
  <Value>(read: () => Value): Samples<Value> =>
  () => [[{}, read()]];

const split = (label: string, { counts }: Tally, labels: Labels = {}): [Labels, number][] =>
  [...counts].map(([key, count]) => [{ ...labels, [label]: key }, count]);

function publishProtocol(series: Series, sources: Sources): void {
  const { stack } = sources;
  series.gauge(
    'connections',
    'Open WebSocket connections, of clients and to other servers.',
    [],
    one(() => sources.connections()),
  );
  series.gauge(
    'away_users',
    'Users without a connection whose reconnect grace is running.',
    [],
    one(() => sources.awayUsers()),
  );
  series.gauge(
    'dialogues',
    'Open dialogues.',
    [],
    one(() => stack.dialogues),
  );
  series.gauge(
    'transactions',
    'Requests, in either direction, that wait for a final response.',
    [],
    one(() => stack.transactions),
  );
  series.gauge(
    'sessions',
    'INVITE sessions, early or established. Each leg of a call is one.',
    [],
    one(() => stack.sessions),
  );
  series.counter('messages_total', 'Messages from and to peers.', ['direction', 'method', 'class'], function* () {
    for (const [direction, byMethod] of Object.entries(stack.messages)) {
      for (const [method, counts] of byMethod) {
        for (const [hundreds, count] of counts.entries()) {
          if (count > 0) yield [{ direction, method, class: hundreds === 0 ? 'request' : `${hundreds}xx` }, count];
        }
      }
    }
  });
  series.counter(
    'messages_dropped_total',
    'Frames from peers that got no response and reached no plugin.',
    ['reason'],
    () => split('reason', stack.dropped),
  );
  series.counter('client_limit_hits_total', 'Times that a client reached one of its limits.', ['limit'], () =>
    split('limit', sources.clientLimitHits),
  );
  series.histogram('response_seconds', 'From a request reaching a plugin to its final response.', ['method'], () =>
    [...stack.responseTime].map(([method, distribution]) => [{ method }, distribution]),
  );
  series.histogram(
    'call_setup_seconds',
    'From an incoming INVITE to its 2xx, ringing included.',
    [],
    one(() => stack.setupTime),
  );
}

function publishPlugins(series: Series, sources: Sources): void {
  const names = ['tenant', 'slp'];
  const each =
    <Value>(read: (plugin: PluginReading) => Value): Samples<Value> =>
    () =>
      [...sources.plugins()].map((plugin) => [{ tenant: plugin.tenant, slp: plugin.slp }, read(plugin)]);
  const eachBy =
    (label: string, read: (plugin: PluginReading) => Tally): Samples<number> =>
    () =>
      [...each(read)()].flatMap(([labels, tally]) => split(label, tally, labels));

  series.gauge(
    'plugin_up',
    '1 if the plugin takes new dialogues, else 0.',
    names,
    each(({ isUp }) => Number(isUp)),
  );
  series.gauge(
    'plugin_versions',
    'Live versions: the current one and those that are draining.',
    names,
    each(({ versions }) => versions),
  );
  series.gauge(
    'tasks',
    'Live tasks.',
    names,
    each(({ tasks }) => tasks),
  );
  series.counter(
    'tasks_ended_total',
    'Tasks that finished, failed or were reclaimed.',
    names,
    each(({ stats }) => stats.tasksEnded),
  );
  series.histogram(
    'plugin_turn_seconds',
    'Wall time of each turn in an isolate.',
    names,
    each(({ stats }) => stats.turnTime),
  );
  series.counter(
    'plugin_cpu_seconds_total',
    'CPU time in its isolates.',
    names,
    each(({ stats }) => stats.cpuSeconds),
  );
  series.gauge(
    'plugin_heap_bytes',
    'Memory in use in its isolates after their last turns.',
    names,
    each(({ heapBytes }) => heapBytes),
  );
  series.gauge(
    'plugin_queued_events',
    'Events that it has yet to handle.',
    names,
    each(({ queuedEvents }) => queuedEvents),
  );
  series.counter(
    'plugin_errors_total',
    'Errors of the plugin.',
    [...names, 'kind'],
    eachBy('kind', ({ stats }) => stats.errors),
  );
  series.counter(
    'plugin_reloads_total',
    'Changes to its files after the first load.',
    [...names, 'result'],
    eachBy('result', ({ stats }) => stats.reloads),
  );
  series.counter(
    'plugin_restarts_total',
    'Times that it was started again after a failure.',
    names,
    each(({ stats }) => stats.restarts),
  );
  series.counter(
    'plugin_limit_hits_total',
    'Times that it reached one of its limits.',
    [...names, 'limit'],
    eachBy('limit', ({ stats }) => stats.limitHits),
  );
}

function publishRunners(series: Series, sources: Sources): void {
  series.gauge(
    'runners',
    'Runner processes.',
    [],
    one(() => [...sources.runners()].length),
  );
  series.gauge('runner_resident_bytes', 'Resident memory of a runner.', ['runner'], () =>
    [...sources.runners()].map(({ name, residentBytes }) => [{ runner: name }, residentBytes]),
  );
  series.counter(
    'runner_restarts_total',
    'Times that a runner died or was killed, to be started again.',
    ['runner'],
    () => split('runner', sources.runnerRestarts),
  );
}
