/** `slphost/testing`: runs plugins in the real sandbox, for a test under vitest, `node:test` or any other runner. */
import { existsSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { openFixture } from './open-fixture.ts';
import { TestHost, type FetchStub } from './test-host.ts';
import { TestRoot } from './test-root.ts';

export type {
  Message,
  Request as JsipRequest,
  Response as JsipResponse,
} from '../../../sandbox/contract/protocol/message.ts';
export type { LogLine } from './observer.ts';
export type { Party } from './party.ts';
export type { FetchStub, TestHost };

export interface TestOptions {
  /** The plugins' folders. In a list, each plugin takes its folder's name. In a record, the keys are the names. */
  plugins: (string | URL)[] | Record<string, string | URL>;
  /** Files by their paths in the root, such as `conf/<name>/menu.json`. */
  files?: Record<string, string | Uint8Array>;
  /** What `conf/slphost.yaml` would say. */
  config?: Record<string, unknown>;
  /**
   * Answers every `fetch` of the plugins in the place of the network. A stub that throws acts as a server that is down.
   */
  fetch?: FetchStub;
  /** How long, in real time, a wait may take before it fails the test. By default 4,000 ms. */
  patienceMs?: number;
}

const pathOf = (folder: string | URL): string => resolve(typeof folder === 'string' ? folder : fileURLToPath(folder));

/** Starts a host with these plugins. Rejects if a plugin does not load. The caller closes the host. */
export async function startHost({ plugins, files = {}, config, fetch, patienceMs }: TestOptions): Promise<TestHost> {
  const root = new TestRoot();
  const host = new TestHost(root);
  const named = Array.isArray(plugins)
    ? plugins.map((folder) => [basename(pathOf(folder)), folder] as const)
    : Object.entries(plugins);
  host.patienceMs = patienceMs ?? host.patienceMs;
  try {
    for (const [name, folder] of named) {
      if (!existsSync(pathOf(folder))) throw new Error(`there is no folder ${pathOf(folder)}`);
      root.copy(pathOf(folder), `plugins/${name}`);
    }
    for (const [path, content] of Object.entries(files)) root.write(path, content);
    root.configure(config);
    await host.open(openFixture, fetch);
  } catch (error) {
    root.remove();
    throw error;
  }
  const problem = host.lines.find(({ level, msg }) => level !== 'info' && /^cannot |is ignored/.test(msg));
  if (!problem) return host;
  await host.close();
  throw new Error(problem.msg);
}
