import type { TrunkStatus } from '../api/routes/shapes.ts';
import { oneLine } from '../base/log/terminal.ts';
import { columns } from './output.ts';

function complaints({ name, problem, servers }: TrunkStatus): string[] {
  const ofServers = servers.flatMap(({ address, problem }) => (problem ? `${address} ${problem}` : []));
  return [...(problem ? [problem] : []), ...ofServers].map((text) => oneLine(`trunk ${name}: ${text}`));
}

export function trunkTable(trunks: TrunkStatus[]): string {
  const rows = trunks.map(({ tenant, name, isUp, registration = '-', servers, failovers }) => {
    const inService = servers.length > 0 ? `${servers.filter(({ isUp }) => isUp).length} of ${servers.length}` : '-';
    return [tenant, name, isUp ? 'up' : 'down', registration, inService, failovers];
  });
  const head = ['TENANT', 'TRUNK', 'STATE', 'REGISTRATION', 'SERVERS UP', 'FAILOVERS'];
  return [columns([head, ...rows]), ...trunks.flatMap(complaints)].join('\n');
}
