import { setTimeout as sleep } from 'node:timers/promises';
import type { FixtureOptions, OpenFixture, StubbedRequest, StubbedResponse } from './fixture-contract.ts';
import { Observer } from './observer.ts';
import type { TestRoot } from './test-root.ts';

export type FetchStub = (request: Request) => Response | Promise<Response>;

/** A stub that has not answered in this long, in real time, counts as a slow server and is no longer waited for. */
const STUB_MS = 200;

/** A real host with the real sandbox, on a clock that moves only when the test says so. */
export class TestHost extends Observer {
  /** @internal */
  readonly root: TestRoot;
  /** @internal */
  fixture!: OpenFixture;
  #stubs: Promise<unknown>[] = [];

  /** @internal */
  constructor(root: TestRoot) {
    super();
    this.root = root;
  }

  /** @internal */
  async open(openFixture: (options: FixtureOptions) => Promise<OpenFixture>, stub?: FetchStub): Promise<void> {
    this.fixture = await openFixture({
      root: this.root.path,
      log: (line) => this.lines.push(JSON.parse(line) as (typeof this.lines)[number]),
      fetch: stub && ((request) => this.#callStub(stub, request)),
    });
    this.urls = this.fixture.urls;
  }

  /**
   * Resolves when every message sent so far has had its effect. A message that is not in an inbox by then is not
   * coming.
   */
  async settle(): Promise<void> {
    const sent = (): number => this.parties.reduce((sum, party) => sum + party.sent, 0);
    const flush = (): Promise<unknown> => Promise.all(this.parties.map((party) => party.flush()));
    for (let isQuiet = false; !isQuiet;) {
      const before = sent();
      await Promise.all([...this.#stubs.splice(0), flush()]);
      const wasQuiet = await this.fixture.settle();
      await flush();
      isQuiet = wasQuiet && sent() === before && this.#stubs.length === 0;
    }
  }

  /**
   * Advances the protocol's timers, the plugin's timers and its `Date`. Each timer takes effect before the next fires.
   */
  async advance(ms: number): Promise<void> {
    if (!(ms >= 0 && ms < Infinity)) throw new RangeError('advance takes a number of milliseconds');
    for (let left = ms; ;) {
      await this.settle();
      const gone = await this.fixture.step(left);
      if (gone === null) return;
      left -= gone;
    }
  }

  /** Writes a plugin's file, such as `conf/<name>/menu.json`, and waits until the new version is live. */
  async save(path: string, content: string | Uint8Array): Promise<void> {
    const slp = /^\w+\/(?:@[^/]+\/)?([^/]+)\//.exec(path)?.[1];
    const from = this.lines.length;
    const outcome = () =>
      this.lines.slice(from).find((line) => line.slp === slp && /^(loaded$|cannot )/.test(line.msg));
    this.root.write(path, content);
    const { msg } = await this.until(outcome, () => `saving ${path} has reloaded no plugin`);
    if (msg !== 'loaded') throw new Error(msg);
  }

  /** Stops the host, and removes all that it has written. */
  async close(): Promise<void> {
    for (const party of this.parties) party.ws.terminate();
    await this.fixture.close();
    this.root.remove();
  }

  #callStub(stub: FetchStub, { url, ...init }: StubbedRequest): Promise<StubbedResponse> {
    const answer = (async () => {
      const response = await stub(new Request(url, init));
      const body = new Uint8Array(await response.arrayBuffer());
      return { status: response.status, headers: Object.fromEntries(response.headers), body };
    })();
    const outcome = answer.catch((error: unknown) => {
      this.lines.push({ level: 'error', msg: `the stub for fetch threw ${String(error)}` });
    });
    this.#stubs.push(Promise.race([outcome, sleep(STUB_MS)]));
    return answer;
  }
}
