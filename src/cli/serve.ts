import { resolve } from 'node:path';
import { loadConfig } from '../config/load.ts';
import { Host } from '../host.ts';
import { createLog, standardOutput } from '../log/log.ts';

/** One Ctrl-C arrives up to three times: from the terminal, from npm, and from the launcher. */
const ECHO_MS = 1000;

/** Runs a host until it is told to stop. */
export async function serve(options: { root: string }): Promise<void> {
  const root = resolve(options.root);
  const config = await loadConfig(root);
  const output = standardOutput();
  const log = createLog(config.log.level, output);

  let host: Host | undefined = undefined;
  const stopped = new Promise<string>((stop) => {
    let firstAt: number | undefined;
    const onSignal = (signal: string): void => {
      firstAt ??= performance.now();
      if (performance.now() - firstAt > ECHO_MS) host?.hurry();
      stop(signal);
    };
    process.on('SIGINT', onSignal).on('SIGTERM', onSignal);
  });

  host = await Host.start({ root, config, log });
  log.info(`${await stopped}: refusing new dialogues, and stopping within ${config.shutdownTime} ms`);
  await host.close();
  log.info('stopped');
  await output.flush();
}
