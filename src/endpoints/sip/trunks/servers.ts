import { isIP } from 'node:net';
import { readNetwork, type Network } from '../../../base/addresses.ts';
import type { TrunkConfig } from '../../../config/sip.ts';
import { showAddress, type Address } from '../../../config/units.ts';
import type { TransportAddress } from '../transport/flow.ts';
import type { SipContext } from '../user-agent/context.ts';
import { locate, type Located } from './resolver.ts';

const DNS_TTL_MS = 60_000;
const DNS_RETRY_MS = 5000;
/** A server that has failed is tried last for this long, unless pings or its `Retry-After` say otherwise. */
const AVOID_MS = 30_000;
const LONGEST_AVOID_MS = 600_000;

/** One IP address and port of a trunk. */
export interface Server {
  /** The configured address that it belongs to. */
  readonly origin: Address;
  readonly address: TransportAddress;
  priority: number;
  weight: number;
  isFromSrv?: boolean;
  /** Why the last request to it has failed, if it has. */
  problem?: string | undefined;
  avoidUntil: number;
}

export interface ServerEvents {
  /** A server has gone down or come back, or a name cannot be resolved. */
  changed(text: string, isTrouble: boolean): void;
}

/** The servers of one trunk, and which of them to try first. */
export class Servers {
  /** In the order of the configured addresses. */
  all: Server[] = [];
  /** Why a name cannot be resolved, if one cannot. Its last known servers stay. */
  problem: string | undefined;
  networks: Network[] = [];
  readonly #context: SipContext;
  readonly #config: TrunkConfig;
  readonly #events: ServerEvents;
  #freshUntil = -Infinity;
  #resolving: Promise<void> | undefined;

  constructor(context: SipContext, config: TrunkConfig, events: ServerEvents) {
    this.#context = context;
    this.#config = config;
    this.#events = events;
    if (config.addresses.some(({ host }) => isIP(host) === 0)) return;
    this.#take(config.addresses.map((address) => [{ ...address, priority: 0, weight: 0 }]));
    this.#freshUntil = Infinity;
  }

  /** Looks the names up again if that is due. Returns something to wait for only if no server is known meanwhile. */
  refresh(): Promise<void> | undefined {
    if (this.#context.clock.now() >= this.#freshUntil) this.#resolving ??= this.#resolve();
    return this.all.length === 0 ? this.#resolving : undefined;
  }

  /** Best first: by the order of the addresses, then by priority, then at random by weight. Those that have failed come last. */
  inOrder(): Server[] {
    if (this.all.length < 2) return [...this.all];
    const now = this.#context.clock.now();
    const ranked = this.all.map((server) => {
      const draw = server.weight === 0 ? 0 : Math.random() ** (1 / server.weight);
      const place = this.#config.addresses.indexOf(server.origin);
      return { server, rank: [Number(server.avoidUntil > now), place, server.priority, -draw] };
    });
    const difference = (a: number[], b: number[]): number => a.map((n, at) => n - (b[at] ?? 0)).find(Boolean) ?? 0;
    return ranked.sort((a, b) => difference(a.rank, b.rank)).map(({ server }) => server);
  }

  answered(server: Server): void {
    if (server.problem !== undefined) this.#events.changed(`${showAddress(server.address)} answers again`, false);
    server.problem = undefined;
    server.avoidUntil = 0;
  }

  failed(server: Server, problem: string, retryAfterSeconds?: number): void {
    const usual = this.#config.ping === undefined ? AVOID_MS : Infinity;
    if (server.problem === undefined) this.#events.changed(`${showAddress(server.address)} ${problem}`, true);
    server.problem = problem;
    server.avoidUntil =
      this.#context.clock.now() + (retryAfterSeconds ? Math.min(retryAfterSeconds * 1000, LONGEST_AVOID_MS) : usual);
  }

  async #resolve(): Promise<void> {
    const { clock, config } = this.#context;
    const { addresses, transport } = this.#config;
    const hadSrv = (each: Address): boolean => this.all.some(({ origin, isFromSrv }) => origin === each && isFromSrv);
    const results = await Promise.allSettled(
      addresses.map((each) => locate(each, transport, config.current.sip?.dns ?? [], hadSrv(each))),
    );
    const problem = (results.find((result) => result.status === 'rejected')?.reason as Error | undefined)?.message;
    if (problem !== undefined && problem !== this.problem) this.#events.changed(problem, true);
    this.problem = problem;
    this.#take(results.map((result) => (result.status === 'fulfilled' ? result.value : undefined)));
    this.#freshUntil = clock.now() + (problem === undefined ? DNS_TTL_MS : DNS_RETRY_MS);
    this.#resolving = undefined;
  }

  /** A server that is known already keeps its state. */
  #take(found: (Located[] | undefined)[]): void {
    const { addresses, transport } = this.#config;
    this.all = addresses.flatMap((origin, index) => {
      const known = this.all.filter((server) => server.origin === origin);
      const serverOf = ({ host, port, ...order }: Located): Server => {
        const same = known.find(({ address }) => address.host === host && address.port === port);
        const name = isIP(origin.host) === 0 ? origin.host : undefined;
        return Object.assign(same ?? { origin, address: { transport, host, port, name }, avoidUntil: 0 }, order);
      };
      return found[index]?.map(serverOf) ?? known;
    });
    this.networks = this.all.flatMap(({ address }) => readNetwork(showAddress(address)) ?? []);
  }
}
