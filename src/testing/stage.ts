import { Readable } from 'node:stream';
import { setImmediate as nextRound, setTimeout as sleep } from 'node:timers/promises';
import type { Clock } from '../clock.ts';
import { Host } from '../host.ts';
import type { HttpRequest, HttpResponse, Outlet } from '../services/egress.ts';
import { FakeClock } from './fake-clock.ts';
import type { OpenStage, StageOptions } from './stage-contract.ts';

/** A plugin that is never done, such as one that awaits the clock as it starts, is not waited for longer. */
const LONGEST_SETTLE_MS = 5000;

/** A real host, with real runners, on a fake clock. It needs Node 24. */
export class Stage implements OpenStage {
  readonly host: Host;
  readonly clock: FakeClock;
  readonly urls: OpenStage['urls'];

  /** `parts` is for the host's own tests. */
  static async open(
    { root, log, fetch }: StageOptions,
    parts: { clock?: Clock; outlet?: Outlet } = {},
  ): Promise<Stage> {
    const clock = new FakeClock();
    const host = await Host.start({ root, output: { write: log }, clock, outlet: fetch && stubbed(fetch), ...parts });
    await host.ready;
    return new Stage(host, clock);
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

/** Every origin is open, and the limits and redirects are the real ones. */
function stubbed(fetch: NonNullable<StageOptions['fetch']>): Outlet {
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
