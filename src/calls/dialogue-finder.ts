/** Names users' calls as RFC 3891 and RFC 4235 do, by a Call-ID and two tags, and finds them by such names. */
import { readValue } from '../../sandbox/contract/protocol/sip-syntax.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Peer, ProxiedDialogue } from '../dialogue/interfaces.ts';
import type { Peers } from '../endpoints/jsip/peers.ts';
import type { LocationService } from '../endpoints/sip/registrar/location-service.ts';
import { SipEndpoint } from '../endpoints/sip/user-agent/sip-endpoint.ts';
import type { Tenant } from '../tenants/tenant.ts';

/** As the user's own phone sees it: `localTag` is the user's, and `remoteTag` the host's. */
export interface DialogueName {
  callId: string;
  localTag: string;
  remoteTag: string;
}

/** A dialogue that has no SIP identifiers on this node is named by its `DialogueID`, its user, and this tag. */
const HOST_TAG = 'slphost';

const encoded = (text: string): string => Buffer.from(text).toString('base64url');
const decoded = (text: string): string => Buffer.from(text, 'base64url').toString();

export function nameOf(peer: Peer, id: string): DialogueName {
  const agent = peer instanceof SipEndpoint ? peer.agents.get(id) : undefined;
  const [dialogue] = agent?.dialogues ?? [];
  if (!agent || !dialogue) return portableName(peer, id);
  return { callId: agent.callId, localTag: dialogue.remoteTag, remoteTag: dialogue.localTag };
}

const portableName = (peer: Peer, id: string): DialogueName => ({
  callId: encoded(id),
  localTag: encoded(peer.id),
  remoteTag: HOST_TAG,
});

/** A value of `Replaces` that the dialogue's anchor can read, though its peer is on another node. */
export function portableReplaces(peer: Peer, id: string): string {
  const { callId, localTag, remoteTag } = portableName(peer, id);
  return `${callId};from-tag=${localTag};to-tag=${remoteTag}`;
}

export interface Found {
  peer: Peer;
  /** A proxied dialogue is kept by another node. */
  dialogue: Dialogue | ProxiedDialogue;
}

export class DialogueFinder {
  readonly #peers: Peers;
  readonly #sip: LocationService;
  readonly #remotePeers: (tenant: Tenant, userid: string) => Peer[];

  /** `remotePeers` gives what stands in on this node for a user who is connected to other nodes. */
  constructor(peers: Peers, sip: LocationService, remotePeers: (tenant: Tenant, userid: string) => Peer[]) {
    this.#peers = peers;
    this.#sip = sip;
    this.#remotePeers = remotePeers;
  }

  peersOf(tenant: Tenant, userid: string): Peer[] {
    const all = [this.#peers.user(userid), this.#sip.endpoint(tenant, userid), ...this.#remotePeers(tenant, userid)];
    return all.filter((peer): peer is Peer => peer?.tenant === tenant);
  }

  /**
   * The dialogue of one of the tenant's users or trunks that a `Replaces` names. The tags may be either way round. A value
   * without tags is a `DialogueID` of the `sender` itself.
   */
  find(tenant: Tenant, replaces: string, sender: string): Found | undefined {
    const { value: callId, params } = readValue(replaces);
    const tags = [params['to-tag'], params['from-tag']].filter((tag) => typeof tag === 'string');
    if (tags.length === 0) return this.#named(this.peersOf(tenant, sender), replaces);
    if (tags.includes(HOST_TAG))
      return this.#named(this.peersOf(tenant, decoded(tags.find((tag) => tag !== HOST_TAG) ?? '')), decoded(callId));
    const agent = this.#sip.agentOf(callId, tags);
    return agent?.tenant === tenant ? this.#named([agent.endpoint], agent.id) : undefined;
  }

  #named(peers: Peer[], id: string): Found | undefined {
    for (const peer of peers) {
      const dialogue = peer.dialogues.get(id) ?? peer.proxied?.get(id);
      if (dialogue) return { peer, dialogue };
    }
    return undefined;
  }
}
