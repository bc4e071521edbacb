import { cpSync, mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, relative } from 'node:path';

type Settings = Record<string, unknown>;

/** A root folder that lasts for one test. */
export class TestRoot {
  readonly path = realpathSync(mkdtempSync(join(tmpdir(), 'slphost-test-')));

  at(path: string): string {
    return join(this.path, path);
  }

  /** Makes the folders on the way. */
  #place(path: string): string {
    mkdirSync(dirname(this.at(path)), { recursive: true });
    return this.at(path);
  }

  write(path: string, content: string | Uint8Array): void {
    writeFileSync(this.#place(path), content);
  }

  /** A copy, so that a test can change it. Left out are hidden files, and slphost itself, which the host provides. */
  copy(folder: string, path: string): void {
    const source = realpathSync(folder);
    const filter = (file: string): boolean => !/^\.|^node_modules\/(slphost|node|\.bin)$/.test(relative(source, file));
    cpSync(source, this.#place(path), { recursive: true, verbatimSymlinks: true, filter });
  }

  /** With free ports, and no pings, which a fake clock would send faster than they can be answered. */
  configure(config: Settings = {}): void {
    const rtc = { listen: '127.0.0.1:0', pingInterval: '24d', ...(config.rtc as Settings) };
    const api = { listen: '127.0.0.1:0', ...(config.api as Settings) };
    this.write('conf/slphost.yaml', JSON.stringify({ ...config, rtc, api }));
  }

  remove(path = ''): void {
    rmSync(this.at(path), { recursive: true, force: true, maxRetries: 3 });
  }
}
