/**
 * The signals of `slphost serve`. Importing this module installs the handlers. `bin/slphost.js` imports it first, so that
 * a signal is safe while the host's modules load.
 */

/** One Ctrl-C arrives up to three times: from the terminal, from npm, and from the launcher. */
const ECHO_MS = 1000;

interface Actions {
  reload(): void;
  hurry(): void;
}

let actions: Actions | undefined;
/** What was asked for before there was a host. */
const due = new Set<keyof Actions>();
let stoppedAt: number | undefined;

function act(name: keyof Actions): void {
  if (actions) actions[name]();
  else due.add(name);
}

const stop = new Promise<string>((resolve) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGQUIT']) {
    process.on(signal, () => {
      stoppedAt ??= performance.now();
      if (performance.now() - stoppedAt > ECHO_MS) act('hurry');
      resolve(signal);
    });
  }
});
process.on('SIGHUP', () => act('reload'));
// Log rotation often sends these. Node would open its debugger on the first, and die of the second.
for (const signal of ['SIGUSR1', 'SIGUSR2']) process.on(signal, () => undefined);

export const signals = {
  /** Resolves to the name of the first signal that asks the host to stop. */
  stop,

  get isStopping(): boolean {
    return stoppedAt !== undefined;
  },

  handle(given: Actions): void {
    actions = given;
    for (const name of due) given[name]();
  },
};
