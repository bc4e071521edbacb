/** The series of a host that is one node of several. */
import { split, type Series } from './series.ts';
import { NODE_STATES, type ClusterReading, type NodeReading } from './stats.ts';

export function publishCluster(series: Series, read: () => ClusterReading): void {
  const gauge = (name: string, help: string, value: (cluster: ClusterReading) => number | boolean): void =>
    series.gauge(`cluster_${name}`, help, [], () => [[{}, Number(value(read()))]]);
  const own = ({ nodes }: ClusterReading): NodeReading => nodes.find(({ isSelf }) => isSelf) as NodeReading;

  gauge('connected', '1 while it is connected to NATS.', ({ isConnected }) => isConnected);
  gauge('jetstream_up', '1 while it can use JetStream.', ({ trouble }) => trouble === undefined);
  gauge('passages', "Dialogues of this node's peers that other nodes keep.", ({ passages }) => passages);
  gauge('partitions', 'Partitions that this node has.', (cluster) => own(cluster).partitions);
  gauge(
    'plugins_behind',
    'Plugins in which this node is not in step with the others.',
    (cluster) => own(cluster).behind.length,
  );
  series.gauge('cluster_nodes', 'Nodes as this one sees them, itself included.', ['state'], () => {
    const { nodes } = read();
    return NODE_STATES.map((state) => [{ state }, nodes.filter((node) => node.state === state).length]);
  });
  series.gauge('cluster_backlog_bytes', 'What another node has yet to acknowledge.', ['node'], () =>
    read().nodes.flatMap(({ isSelf, name, backlog }) => (isSelf ? [] : [[{ node: name }, backlog] as const])),
  );
  series.counter('cluster_bytes_total', 'What has gone to other nodes for dialogues and requests.', ['kind'], () =>
    split('kind', read().stats.bytes),
  );
  series.counter('cluster_nodes_lost_total', 'Times that another node has fallen silent for too long.', [], () => [
    [{}, read().stats.nodesLost],
  ]);
}
