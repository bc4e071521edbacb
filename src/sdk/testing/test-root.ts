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

  /** Makes the parent folders, and returns the absolute path. */
  #place(path: string): string {
    mkdirSync(dirname(this.at(path)), { recursive: true });
    return this.at(path);
  }

  write(path: string, content: string | Uint8Array): void {
    writeFileSync(this.#place(path), content);
  }

  /**
   * Copies a folder, so that a test can change it. Hidden files are left out, and so is slphost, which the host
   * provides.
   */
  copy(folder: string, path: string): void {
    const source = realpathSync(folder);
    const filter = (file: string): boolean => !/^\.|^node_modules\/(slphost|node|\.bin)$/.test(relative(source, file));
    cpSync(source, this.#place(path), { recursive: true, verbatimSymlinks: true, filter });
  }

  /**
   * Writes the configuration, with free ports and no pings. A fake clock would send pings faster than they are
   * answered.
   */
  configure(config: Settings = {}): void {
    const rtc = { listen: '127.0.0.1:0', pingInterval: '24d', ...(config.rtc as Settings) };
    const api = { listen: '127.0.0.1:0', ...(config.api as Settings) };
    this.write('conf/slphost.yaml', JSON.stringify({ ...config, rtc, api }));
  }

  remove(path = ''): void {
    rmSync(this.at(path), { recursive: true, force: true, maxRetries: 3 });
  }
}
