/** The interface between a test and its host, which may run in another process. */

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
  /** Waits until no plugin has work left. Resolves to whether the host was already quiet at the call. */
  settle(): Promise<boolean>;
  /**
   * Moves the clock to its next timers, by `ms` at most. Resolves to the time passed, or to `null` if no timer was due.
   */
  step(ms: number): Promise<number | null>;
  reload(): Promise<boolean>;
  close(): Promise<void>;
}

export interface FixtureOptions {
  root: string;
  log: (line: string) => void;
  fetch?: (request: StubbedRequest) => Promise<StubbedResponse>;
}
