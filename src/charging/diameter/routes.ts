/** Where a request of a credit session may go (RFC 6733 §6.1, RFC 8506 §5.7). */
import type { Peer } from './peer.ts';

/** The server that keeps a session. */
export interface Server {
  /** Its Origin-Host. */
  host: string;
  /** By its CC-Session-Failover. If it has not said, the configured peers stand in for each other, unless they are agents. */
  mayFailOver?: boolean | undefined;
}

export interface Route {
  peer: Peer;
  /** The Destination-Host, if the request is for one server alone. */
  host: string | undefined;
}

/** Best first: each way to the session's own server, and then each way to another. */
export function routesTo(server: Server | undefined, preferred: Peer | undefined, peers: Peer[]): Route[] {
  const inOrder = [...new Set([preferred ?? [], peers].flat())];
  if (!server) return inOrder.map((peer) => ({ peer, host: undefined }));
  const isServer = ({ identity }: Peer): boolean => identity === server.host.toLowerCase();
  const isBehindAgent = !peers.some(isServer) && peers.some(({ isAgent }) => isAgent);
  const standsIn = (peer: Peer): boolean => !isServer(peer) && (server.mayFailOver ?? !(peer.isAgent || isBehindAgent));
  return [
    ...inOrder.filter((peer) => peer.isAgent || isServer(peer)).map((peer) => ({ peer, host: server.host })),
    ...inOrder.filter(standsIn).map((peer) => ({ peer, host: undefined })),
  ];
}
