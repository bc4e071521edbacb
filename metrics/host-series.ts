/** The series of the host as a whole. */
import { split, type Samples, type Series } from './series.ts';
import type { BillingReading, RecoveryReading, SipReading, Sources } from './stats.ts';

const one =
  <Value>(read: () => Value): Samples<Value> =>
  () => [[{}, read()]];

export function publishHost(series: Series, sources: Sources): void {
  const { stack } = sources;
  const gauge = (name: string, help: string, read: () => number): void => series.gauge(name, help, [], one(read));

  gauge('connections', 'Open WebSocket connections, of clients and to other servers.', () => sources.connections());
  gauge('away_users', 'Users without a connection whose reconnect grace is running.', () => sources.awayUsers());
  gauge('dialogues', 'Open dialogues.', () => stack.dialogues);
  gauge('transactions', 'Requests, in either direction, that wait for a final response.', () => stack.transactions);
  gauge('sessions', 'INVITE sessions, early or established. Each leg of a call is one.', () => stack.sessions);
  gauge('runners', 'Runner processes.', () => [...sources.runners()].length);

  series.counter('messages_total', 'Messages from and to peers.', ['direction', 'method', 'class'], function* () {
    for (const [direction, byMethod] of Object.entries(stack.messages)) {
      for (const [method, counts] of byMethod) {
        for (const [hundreds, count] of counts.entries()) {
          if (count > 0) yield [{ direction, method, class: hundreds === 0 ? 'request' : `${hundreds}xx` }, count];
        }
      }
    }
  });
  series.counter('messages_dropped_total', 'Frames that got no response and reached no plugin.', ['reason'], () =>
    split('reason', stack.dropped),
  );
  series.counter('log_lines_dropped_total', 'Lines that standard output did not take.', [], () => [
    [{}, sources.droppedLogLines()],
  ]);
  series.counter('access_refusals_total', 'Connections and API requests that were not let in.', ['port'], () =>
    split('port', sources.accessRefusals),
  );
  series.histogram('response_seconds', 'From a request reaching a plugin to its final response.', ['method'], () =>
    [...stack.responseTime].map(([method, distribution]) => [{ method }, distribution]),
  );
  series.histogram('call_setup_seconds', 'From an incoming INVITE to its 2xx, ringing included.', [], () => [
    [{}, stack.setupTime],
  ]);
  series.gauge('runner_resident_bytes', 'Resident memory of a runner.', ['runner'], () =>
    [...sources.runners()].map(({ name, residentBytes }) => [{ runner: name }, residentBytes]),
  );
  series.counter('runner_restarts_total', 'Times that a runner died or was killed.', ['runner'], () =>
    split('runner', sources.runnerRestarts),
  );
}

export function publishBilling(series: Series, read: () => BillingReading): void {
  const plain = (
    kind: 'gauge' | 'counter',
    name: string,
    help: string,
    key: 'written' | 'dropped' | 'backlog' | 'failures' | 'creditSessions',
  ): void =>
    series[kind](
      name,
      help,
      [],
      one(() => read()[key]),
    );
  plain('counter', 'cdrs_written_total', 'CDRs that are on disk.', 'written');
  plain('counter', 'cdrs_dropped_total', 'CDRs that went to the log, since too many waited.', 'dropped');
  plain('gauge', 'cdrs_waiting', 'CDRs that wait for the disk.', 'backlog');
  plain('counter', 'cdr_write_failures_total', 'Batches that could not be written.', 'failures');
  plain('gauge', 'credit_sessions', 'Calls that are being charged online.', 'creditSessions');
  series.gauge('diameter_peer_up', '1 while the peer is connected.', ['peer'], () =>
    read().peers.map(({ name, isUp }) => [{ peer: name }, Number(isUp)]),
  );
  series.counter('diameter_requests_total', 'What has become of credit-control requests.', ['result'], () => {
    const { requests } = read();
    return requests ? split('result', requests) : [];
  });
}

export function publishRecovery(series: Series, read: () => RecoveryReading): void {
  const plain = (
    kind: 'gauge' | 'counter',
    name: string,
    help: string,
    pick: (reading: RecoveryReading) => number,
  ): void =>
    series[kind](
      name,
      help,
      [],
      one(() => pick(read())),
    );
  plain('gauge', 'snapshots', 'Calls, registrations and subscriptions that are stored.', ({ stored }) => stored);
  plain('gauge', 'snapshots_waiting', 'Snapshots that have yet to be written.', ({ waiting }) => waiting);
  plain('gauge', 'snapshot_store_up', '0 while the store of snapshots fails or is slow.', ({ isUp }) => Number(isUp));
  plain('counter', 'snapshot_write_failures_total', 'Batches that could not be written.', ({ failures }) => failures);
  plain(
    'counter',
    'restored_calls_unconfirmed_total',
    'Restored calls that a party had left.',
    ({ stats }) => stats.unconfirmed,
  );
  series.counter('snapshots_restored_total', 'Snapshots of an ended host that go on here.', ['kind'], () =>
    split('kind', read().stats.restored),
  );
  series.counter('snapshots_unrestored_total', 'Snapshots of an ended host that could not go on.', ['kind'], () =>
    split('kind', read().stats.unrestored),
  );
}

export function publishSip(series: Series, read: () => SipReading): void {
  const gauge = (name: Exclude<keyof SipReading, 'stats'>, help: string): void =>
    series.gauge(
      `sip_${name}`,
      help,
      [],
      one(() => read()[name]),
    );
  gauge('legs', 'Dialogues with SIP peers.');
  gauge('transactions', 'SIP transactions, with those that are kept to absorb repeats.');
  gauge('connections', 'SIP connections over TCP, TLS and WebSocket.');
  gauge('contacts', 'Registered contacts.');
  series.counter('sip_received_total', 'SIP messages that have come, repeats included.', ['transport'], () =>
    split('transport', read().stats.received),
  );
  series.counter('sip_sent_total', 'SIP messages that have gone, repeats included.', ['transport'], () =>
    split('transport', read().stats.sent),
  );
  series.counter(
    'sip_retransmissions_total',
    'SIP messages that were sent again.',
    [],
    one(() => read().stats.retransmissions),
  );
}
