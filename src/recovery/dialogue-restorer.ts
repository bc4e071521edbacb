import { showAddress } from '../config/units.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Peer, PeerSnapshot } from '../dialogue/interfaces.ts';
import { Loopback, type LoopbackState } from '../dialogue/loopback.ts';
import { restoreDialogue, type DialogueSnapshot } from '../dialogue/snapshot.ts';
import { hasDialogue, type Stack } from '../dialogue/stack.ts';
import type { Peers } from '../endpoints/jsip/peers.ts';
import type { LocationService } from '../endpoints/sip/registrar/location-service.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { ClusterRecovery } from './cluster-recovery.ts';

export interface PeerParts {
  stack: Stack;
  tenants: Tenants;
  peers: Peers;
  locations: LocationService;
  cluster: () => ClusterRecovery | undefined;
}

/** The peer on this node for a dialogue with a user, a trunk or a server. There is none for a server that is no longer listed. */
export function localPeerOf(
  { tenants, peers, locations }: PeerParts,
  dialogueId: string,
  snapshot: PeerSnapshot,
): Peer | undefined {
  const { kind, id } = snapshot;
  if (kind === 'client') return peers.expect(id, tenants.of(id));
  if (kind === 'sip') return locations.restoreAgent(dialogueId, snapshot);
  const tenant = tenants.get(snapshot.tenant);
  const listed = tenant?.settings.servers.find(({ address }) => showAddress(address) === id);
  const link = tenant && listed && peers.server(listed, tenant);
  link?.expectCalls();
  return link;
}

/** Makes the dialogues of one restoration, each with its peer. */
export class DialogueRestorer {
  readonly #parts: PeerParts;
  /** By `DialogueID`: the loopback ends whose dialogues have not been restored yet. */
  readonly #openEnds = new Map<string, Loopback>();

  constructor(parts: PeerParts) {
    this.#parts = parts;
  }

  restore(snapshot: DialogueSnapshot, tenant: Tenant): Dialogue | undefined {
    const { stack, cluster } = this.#parts;
    const { id, peer: stored } = snapshot;
    const make = (peer: Peer): Dialogue => restoreDialogue(stack.context, peer, tenant, snapshot);
    const remote = cluster()?.restoreDialogue(snapshot, make);
    if (remote) return remote;
    if (stored.kind === 'loopback') return this.#throughLoopback(snapshot, tenant, make);
    const peer = localPeerOf(this.#parts, id, stored);
    return peer && !hasDialogue(peer, id) ? make(peer) : undefined;
  }

  #throughLoopback({ id, peer: stored }: DialogueSnapshot, tenant: Tenant, make: (peer: Peer) => Dialogue): Dialogue {
    const { stack, tenants, cluster } = this.#parts;
    const { anchor } = stored.state as LoopbackState;
    const known = this.#openEnds.get(id);
    const end = known ?? Loopback.restore(stored, tenants.get(stored.tenant) ?? tenant, stack);
    const dialogue = make(end);
    if (known) this.#openEnds.delete(id);
    else this.#openEnds.set(id, end.other);
    if (!known && anchor !== undefined) cluster()?.rejoin(end.other, dialogue, anchor);
    return dialogue;
  }
}
