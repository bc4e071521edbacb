import type { Timer } from '../../../base/clock.ts';
import { SILENT, UNREACHABLE } from '../trunks/own-request.ts';
import type { Server } from '../trunks/servers.ts';
import type { Trunk } from '../trunks/trunk.ts';
import type { Result, RetryingRequest } from './retrying-request.ts';

export interface FailoverParts {
  /** Sends the request to this server, as a new transaction. */
  send(server: Server): RetryingRequest;
  /** No request has gone out, and none will. */
  giveUp(code: number): void;
}

/**
 * Sends a dialogue's first request to a trunk's servers, one after another, until one of them takes it (RFC 3263 §4.3).
 * Each attempt is a transaction of its own, so its retransmissions, its CANCEL and its ACK stay with its server.
 */
export class Failover {
  readonly #trunk: Trunk;
  readonly #parts: FailoverParts;
  #untried: Server[] = [];
  #current: { server: Server; request: RetryingRequest } | undefined;
  #isStopped = false;
  #timer: Timer | undefined;
  #unclaim: (() => void) | undefined;

  constructor(trunk: Trunk, parts: FailoverParts) {
    this.#trunk = trunk;
    this.#parts = parts;
  }

  start(): void {
    const { servers } = this.#trunk;
    const begin = (): void => {
      this.#untried = this.#isStopped ? [] : servers.inOrder();
      if (this.#untried.length > 0) this.#next();
      else queueMicrotask(() => this.#parts.giveUp(503));
    };
    const resolving = servers.refresh();
    if (resolving) void resolving.then(begin);
    else begin();
  }

  /** No further server is tried. */
  stop(): void {
    if (!this.#current && !this.#isStopped) queueMicrotask(() => this.#parts.giveUp(487));
    this.#isStopped = true;
    this.#stopWatching();
  }

  /** Returns whether the result is of no concern to the request's sender. A late 2xx of an earlier server still is. */
  takes({ code, response }: Result, request: RetryingRequest): boolean {
    const { server, request: current } = this.#current ?? {};
    if (!server || request !== current) return code < 200 || code >= 300;
    this.#stopWatching();
    // A 503 without `Retry-After` may be about this call alone (RFC 3261 §21.5.4).
    const isAboutCall = code === 503 && response !== undefined && !response.headers.number('Retry-After');
    if (response && !isAboutCall) this.#trunk.note(server, { response });
    else if (!response && (code === 408 || code === 503)) this.#trunk.note(server, code === 408 ? SILENT : UNREACHABLE);
    return code === 503 && this.#failOver();
  }

  #next(): void {
    const { context, config, tenant } = this.#trunk;
    const server = this.#untried.shift() as Server;
    const request = this.#parts.send(server);
    this.#current = { server, request };
    if (this.#untried.length === 0) return;
    const leave = (problem: string): void => {
      this.#stopWatching();
      this.#trunk.note(server, problem);
      this.#failOver();
      // If the server should answer after all, it gets a CANCEL.
      request.cancel();
    };
    this.#timer = context.clock.after(config.failoverTime, () => leave(SILENT));
    this.#unclaim = request.flow?.claim(tenant, () => leave(UNREACHABLE));
  }

  #failOver(): boolean {
    if (this.#isStopped || this.#untried.length === 0) return false;
    this.#trunk.failovers++;
    this.#next();
    return true;
  }

  #stopWatching(): void {
    this.#timer?.cancel();
    this.#unclaim?.();
  }
}
