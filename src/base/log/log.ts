import { destination, pino, stdTimeFunctions, type DestinationStream, type Logger } from 'pino';
import type { LogBuffer } from './log-buffer.ts';
import { forTerminal } from './terminal.ts';

export type Log = Logger;

/** Lines beyond this are dropped while nothing reads standard output: the host never waits for its log. */
const MAX_UNWRITTEN_BYTES = 16 * 2 ** 20;

export function createLog(level: string, output: DestinationStream, buffer: LogBuffer): Log {
  return pino(
    { level, base: null, timestamp: stdTimeFunctions.isoTime, formatters: { level: (label) => ({ level: label }) } },
    {
      write(line) {
        output.write(line);
        buffer.add(line);
      },
    },
  );
}

/** JSON lines on standard output, or plain lines if that is a terminal. `flush` gives up after a second. */
export function standardOutput(): DestinationStream & { flush(): Promise<void> } {
  const stream = destination({ dest: 1, sync: false, maxLength: MAX_UNWRITTEN_BYTES });
  const { isTTY } = process.stdout;
  return {
    write: (line) => void stream.write(isTTY ? forTerminal(line) : line),
    flush: () =>
      new Promise((resolve) => {
        const timer = setTimeout(() => (stream.destroy(), resolve()), 1000);
        stream.once('close', () => (clearTimeout(timer), resolve())).end();
      }),
  };
}
