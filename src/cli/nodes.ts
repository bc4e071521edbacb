import type { ClusterStatus } from '../api/routes/shapes.ts';
import { oneLine } from '../base/log/terminal.ts';
import { columns } from './output.ts';

function complaints({ trouble, nodes }: ClusterStatus): string[] {
  const ofNodes = nodes.flatMap(({ name, state, behind, hasOtherTenants }) => [
    (state === 'silent' || state === 'lost') && `${name} is ${state}`,
    behind.length > 0 && `${name} is not in step with the others in ${behind.join(', ')}; its log says why`,
    hasOtherTenants && state === 'up' && `${name} has another realm, or other tenants, domains or grants`,
  ]);
  return [trouble, ...ofNodes].filter((text) => typeof text === 'string');
}

export const isAmiss = (cluster: ClusterStatus): boolean => complaints(cluster).length > 0;

export function nodeTable(cluster: ClusterStatus): string {
  const rows = cluster.nodes.map(({ name, isSelf, state, version, users, sessions, partitions, api }) => {
    return [isSelf ? `${name} (this one)` : name, state, version, users, sessions, partitions, api];
  });
  const head = ['NODE', 'STATE', 'VERSION', 'USERS', 'SESSIONS', 'PARTITIONS', 'API'];
  return [columns([head, ...rows]), ...complaints(cluster).map(oneLine)].join('\n');
}
