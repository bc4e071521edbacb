/** Between a test and the host that it runs, which may be in another process. */

export interface StubbedRequest {
  url: string;
  method: string;
  headers: [name: string, value: string][];
  body: Uint8Array | null;
}

export interface StubbedResponse {
  status: number;
  headers: Record<string, string>;
  body: Uint8Array;
}

/** What the host's side does for the test. */
export interface OpenFixture {
  urls: { rtc: string; api: string };
  /** Resolves, once no plugin has anything left to do, to whether that was so from the start. */
  settle(): Promise<boolean>;
  /** Moves the clock to its next timers, by `ms` at most. Resolves to how far it went, or to `null` if none was due. */
  step(ms: number): Promise<number | null>;
  reload(): Promise<boolean>;
  close(): Promise<void>;
}

export interface FixtureOptions {
  root: string;
  log: (line: string) => void;
  fetch?: (request: StubbedRequest) => Promise<StubbedResponse>;
}
