import { join } from 'node:path';
import type { Log } from '../base/log/log.ts';
import { Mutex } from '../base/mutex.ts';
import { OperatorError } from '../base/operator-error.ts';
import { CONFIG_FILE } from './file.ts';
import { readConfig, type LoadedConfig } from './load.ts';
import { keepFixedKeys, refuseLostAuthentication } from './reload.ts';
import type { Config, LiveConfig } from './schema.ts';

export interface ReloadOutcome {
  /** Why the configuration stays as it was. Absent if the new one is taken. */
  error?: string;
  warnings: string[];
}

/** Puts a configuration into effect, and resolves to its warnings. */
type Apply = (config: Config) => Promise<string[]>;

/** Reads a root's configuration again, and keeps the running one if the new one is wrong. */
export class Reloader {
  readonly #root: string;
  readonly #config: LiveConfig;
  readonly #log: Log;
  readonly #apply: Apply;
  readonly #reloads = new Mutex();
  /** The reload that has been asked for and has not begun. Further requests join it. */
  #next: Promise<ReloadOutcome> | undefined;
  #wasBlank: boolean;
  #isClosed = false;

  constructor(root: string, first: LoadedConfig, config: LiveConfig, log: Log, apply: Apply) {
    this.#root = root;
    this.#config = config;
    this.#log = log;
    this.#apply = apply;
    this.#wasBlank = first.blank !== undefined;
  }

  /** Never rejects. */
  reload(): Promise<ReloadOutcome> {
    return (this.#next ??= this.#reloads.run(async () => {
      this.#next = undefined;
      try {
        const warnings = await this.#take();
        for (const warning of warnings) this.#log.warn(warning);
        this.#log.info('the configuration is reloaded');
        return { warnings };
      } catch (error) {
        const { message, stack } = error as Error;
        const fields = error instanceof OperatorError ? {} : { stack };
        this.#log.error(fields, `the configuration stays as it was: ${message}`);
        return { error: message, warnings: [] };
      }
    }));
  }

  /** Refuses further reloads, and waits for one that is under way. */
  close(): Promise<void> {
    this.#isClosed = true;
    return this.#reloads.idle();
  }

  async #take(): Promise<string[]> {
    const { config, blank, warnings } = await readConfig(this.#root);
    const running = this.#config.current;
    if (this.#isClosed) throw new OperatorError('the host is shutting down');
    if (blank && !this.#wasBlank) throw new OperatorError(`${join(this.#root, CONFIG_FILE)} ${blank}`);
    refuseLostAuthentication(config, running);
    const next = keepFixedKeys(config, running, (text) => warnings.push(text));
    this.#wasBlank = blank !== undefined;
    return [...warnings, ...(await this.#apply(next))];
  }
}
