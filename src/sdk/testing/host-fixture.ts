import { Readable } from 'node:stream';
import { setImmediate as nextRound, setTimeout as sleep } from 'node:timers/promises';
import type { Clock } from '../../base/clock.ts';
import { Host } from '../../host.ts';
import type { HttpDispatcher, HttpRequest, HttpResponse } from '../../services/fetch/egress.ts';
import { FakeClock } from './fake-clock.ts';
import type { FixtureOptions, OpenFixture } from './fixture-contract.ts';

/** The longest wait for a plugin that never becomes quiet, such as a plugin that awaits the fake clock as it starts. */
const LONGEST_SETTLE_MS = 5000;

/** A real host, with real runners, on a fake clock. It needs Node 24. */
export class HostFixture implements OpenFixture {
  readonly host: Host;
  readonly clock: FakeClock;
  readonly urls: OpenFixture['urls'];

  /** `parts` is for the host's own tests. */
  static async open(
    { root, log, fetch }: FixtureOptions,
    parts: { clock?: Clock; httpDispatcher?: HttpDispatcher } = {},
  ): Promise<HostFixture> {
    const clock = new FakeClock();
    const host = await Host.start({
      root,
      output: { write: log },
      clock,
      httpDispatcher: fetch && stubbed(fetch),
      ...parts,
    });
    await host.ready;
    return new HostFixture(host, clock);
  }

  private constructor(host: Host, clock: FakeClock) {
    this.host = host;
    this.clock = clock;
    this.urls = host.urls;
  }

  async settle(): Promise<boolean> {
    await nextRound();
    const wasQuiet = this.host.isQuiet;
    for (const end = performance.now() + LONGEST_SETTLE_MS; !this.host.isQuiet; await sleep(1))
      if (performance.now() > end) return true;
    return wasQuiet;
  }

  step(ms: number): Promise<number | null> {
    const start = this.clock.now();
    return Promise.resolve(this.clock.step(start + ms) ? this.clock.now() - start : null);
  }

  reload(): Promise<boolean> {
    return this.host.reload();
  }

  close(): Promise<void> {
    return this.host.close({ now: true });
  }
}

/** Sends every fetch to the stub. Every origin is allowed; limits and redirects work as in production. */
function stubbed(fetch: NonNullable<FixtureOptions['fetch']>): HttpDispatcher {
  async function request({ origin, path, method, headers: flat, body }: HttpRequest): Promise<HttpResponse> {
    const headers = flat.flatMap((name, at): [string, string][] => (at % 2 ? [] : [[name, flat[at + 1] ?? '']]));
    const response = await fetch({ url: origin + path, method, headers, body });
    return {
      statusCode: response.status,
      headers: response.headers,
      body: Readable.from([Buffer.from(response.body)]),
    };
  }
  return { dispatcher: () => ({ request }), close: () => Promise.resolve() };
}
