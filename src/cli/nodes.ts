import type { ClusterStatus } from '../api/routes/shapes.ts';
import { oneLine } from '../log/terminal.ts';
import { columns } from './output.ts';

export function isAmiss({ trouble, nodes }: ClusterStatus): boolean {
  return (
    trouble !== undefined ||
    nodes.some(({ state, behind }) => state === 'silent' || state === 'lost' || behind.length > 0)
  );
}

export function nodeTable({ trouble, nodes }: ClusterStatus): string {
  const rows = nodes.map(({ name, isSelf, state, version, users, sessions, partitions, api }) => {
    return [isSelf ? `${name} (this one)` : name, state, version, users, sessions, partitions, api];
  });
  const notes = nodes.flatMap(({ name, behind }) =>
    behind.length > 0 ? `${name} has not taken up the last change to ${behind.join(', ')}; its log says why` : [],
  );
  const head = ['NODE', 'STATE', 'VERSION', 'USERS', 'SESSIONS', 'PARTITIONS', 'API'];
  return [columns([head, ...rows]), ...[...notes, trouble ?? []].flat().map(oneLine)].join('\n');
}
