/** The way to a peer, as plain data. */
import type { ListeningPoint } from '../../../../sandbox/contract/protocol/sip-local.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Bytes } from '../syntax/message.ts';
import { endsOf, nameOfFlow, type Flow, type FlowEnds, type Hop, type TransportAddress } from './flow.ts';
import type { Transports } from './transports.ts';

export interface HopSnapshot {
  flow?: FlowEnds | undefined;
  address?: TransportAddress | undefined;
}

export const snapshotOfHop = ({ flow, address }: Hop): HopSnapshot => ({ flow: flow && endsOf(flow), address });

/** A flow over UDP goes on from this host's socket. A connection has closed, and its peer has to make another. */
export function restoreHop({ flow, address }: HopSnapshot, transports: Transports): Hop {
  const open = flow?.local.transport === 'udp' ? transports.flowBetween(flow) : undefined;
  return { flow: open ?? (flow && new ClosedFlow(flow)), address };
}

/** Stands for a connection of an earlier run of the host. */
class ClosedFlow implements Flow {
  readonly local: ListeningPoint;
  readonly address: string;
  readonly port: number;
  readonly isOpen = false;

  constructor({ local, address, port }: FlowEnds) {
    this.local = local;
    this.address = address;
    this.port = port;
  }

  get place(): string {
    return `closed ${nameOfFlow(this)}`;
  }

  send(_bytes: Bytes, failed?: () => void): void {
    if (failed) queueMicrotask(failed);
  }

  claim(_tenant: Tenant | undefined, closed: () => void): () => void {
    let isClaimed = true;
    queueMicrotask(() => isClaimed && closed());
    return () => (isClaimed = false);
  }
}
