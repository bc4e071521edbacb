import { resolve } from 'node:path';
import { standardOutput } from '../base/log/log.ts';
import { Host } from '../host.ts';

/** One Ctrl-C arrives up to three times: from the terminal, from npm, and from the launcher. */
const ECHO_MS = 1000;

/** Runs a host until it is told to stop. */
export async function serve(options: { root: string }): Promise<void> {
  const output = standardOutput();

  let host: Host | undefined = undefined;
  const stopped = new Promise<string>((stop) => {
    let firstAt: number | undefined;
    const onSignal = (signal: string): void => {
      firstAt ??= performance.now();
      if (performance.now() - firstAt > ECHO_MS) host?.hurry();
      stop(signal);
    };
    process.on('SIGINT', onSignal).on('SIGTERM', onSignal).on('SIGQUIT', onSignal);
  });

  // Log rotation often sends SIGUSR1, on which Node would open its debugger.
  process.on('SIGUSR1', () => undefined);
  const starting = Host.start({ root: resolve(options.root), output });
  process.on(
    'SIGHUP',
    () =>
      void starting.then(
        (started) => started.reload(),
        () => undefined,
      ),
  );
  host = await starting;
  const { log, config } = host;
  log.info(`${await stopped}: refusing new dialogues, and stopping within ${config.current.shutdownTime} ms`);
  await host.close();
  log.info('stopped');
  await output.flush();
}
