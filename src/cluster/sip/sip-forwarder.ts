import type { Bytes, SipMessage } from '../../endpoints/sip/syntax/message.ts';
import { isReliable, type Flow, endsOf, nameOfFlow, type FlowEnds } from '../../endpoints/sip/transport/flow.ts';
import type { ClusterContext } from '../context.ts';
import type { Members } from '../membership/members.ts';
import type { Node } from '../membership/node.ts';
import type { AboutFlow } from '../membership/protocol.ts';
import { RemoteFlow } from './remote-flow.ts';

/** What may wait for another node's answer. Each message counts as its length and `MESSAGE_BYTES`. */
const MAX_WAITING_BYTES = 32 * 2 ** 20;
const MESSAGE_BYTES = 2048;
const MAX_KNOWN_CALLS = 10_000;

/**
 * Lets a SIP message arrive at any node. The node with the socket gives the message to the node with its user agent, which
 * answers through that socket.
 */
export class SipForwarder {
  readonly #context: ClusterContext;
  readonly #members: Members;
  /** The node that has last taken a message with this Call-ID. It is asked first. */
  readonly #nodeByCall = new Map<string, Node>();
  /** The other nodes' connections that are in use here. */
  readonly #remote = new Map<string, RemoteFlow>();
  /** This node's connections that other nodes use, with those nodes. */
  readonly #shared = new WeakMap<Flow, Set<Node>>();
  #waitingBytes = 0;

  constructor(context: ClusterContext, members: Members) {
    this.#context = context;
    this.#members = members;
  }

  /** Returns `false` if no other node can be asked. `unknown` is called if no node has the message's dialogue. */
  takeStray({ bytes, callId }: SipMessage, flow: Flow, unknown: (followsTakeover: boolean) => void): boolean {
    const weight = bytes.length + MESSAGE_BYTES;
    if (!this.#context.bus.isUp) return false;
    // Over UDP the message comes again. A 481 would end a call that may well exist.
    if (this.#waitingBytes + weight > MAX_WAITING_BYTES) {
      this.#context.tenants.default.throttledLog.warn(
        'sip strays',
        {},
        'dropped a SIP message: too many wait for other nodes',
      );
      return true;
    }
    this.#waitingBytes += weight;
    void this.#place(bytes, callId, flow).then((fate) => {
      this.#waitingBytes -= weight;
      if (fate !== 'taken') unknown(fate === 'unknownAfterTakeover');
    });
    return true;
  }

  /** Answers another node's question. */
  takeIfKnown(from: Node, ends: FlowEnds, bytes: Bytes): boolean {
    const flow = this.#remote.get(keyOf(from, ends)) ?? new RemoteFlow(from, ends, this.#context.sipStack.transports);
    const isTaken = this.#context.sipStack.core.takeIfKnown(bytes, flow);
    if (isTaken && isReliable(flow)) this.#remote.set(keyOf(from, ends), flow);
    return isTaken;
  }

  flowAt(node: Node, ends: FlowEnds): Flow {
    const flow = this.#remote.get(keyOf(node, ends)) ?? new RemoteFlow(node, ends, this.#context.sipStack.transports);
    if (isReliable(flow)) this.#remote.set(keyOf(node, ends), flow);
    return flow;
  }

  take(from: Node, entry: AboutFlow): void {
    const [kind, ends] = entry;
    if (kind === 'closed') return this.#close(keyOf(from, ends));
    const flow = this.#context.sipStack.transports.flowBetween(ends);
    if (!flow?.isOpen) return from.tellAboutFlow(['closed', ends]);
    this.#share(flow, from);
    flow.send(entry[2]);
  }

  /** Keeps a connection open for another node, which is told when it closes. */
  #share(flow: Flow, node: Node): void {
    if (!isReliable(flow) || !flow.isOpen) return;
    const known = this.#shared.get(flow);
    const nodes = (known ?? new Set<Node>()).add(node);
    if (known) return;
    this.#shared.set(flow, nodes);
    flow.claim(undefined, () => {
      for (const user of nodes) user.tellAboutFlow(['closed', endsOf(flow)]);
    });
  }

  part(node: Node): void {
    for (const [key, flow] of this.#remote) if (flow.node === node) this.#close(key);
  }

  /** A node that has died answers no question until it is lost, so the message waits for the takeover of its calls. */
  async #place(bytes: Bytes, callId: string, flow: Flow): Promise<'taken' | 'unknown' | 'unknownAfterTakeover'> {
    const { recovery, sipStack } = this.#context;
    const ask = async (node: Node): Promise<true> => {
      if ((await node.ask(['sip', endsOf(flow), bytes])) !== true) throw new Error('not there');
      this.#remember(callId, node);
      this.#share(flow, node);
      return true;
    };
    const askAll = (nodes: Node[]): Promise<boolean> => Promise.any(nodes.map(ask)).catch(() => false);
    const others = (): Node[] =>
      this.#members.all.filter(({ isLost, heartbeat }) => !isLost && heartbeat.isDurable !== undefined);
    const known = this.#nodeByCall.get(callId);
    if ((known?.isReachable && (await askAll([known]))) || (await askAll(others()))) return 'taken';
    if (recovery.isSettled) return sipStack.core.takeIfKnown(bytes, flow) ? 'taken' : 'unknown';
    await recovery.settled();
    return sipStack.core.takeIfKnown(bytes, flow) || (await askAll(others())) ? 'taken' : 'unknownAfterTakeover';
  }

  #remember(callId: string, node: Node): void {
    const known = this.#nodeByCall;
    known.delete(callId);
    if (known.set(callId, node).size > MAX_KNOWN_CALLS) known.delete(known.keys().next().value as string);
  }

  #close(key: string): void {
    this.#remote.get(key)?.close();
    this.#remote.delete(key);
  }
}

const keyOf = (node: Node, ends: FlowEnds): string => `${node.id} ${nameOfFlow(ends)}`;
