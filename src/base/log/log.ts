import { pino, stdTimeFunctions, type DestinationStream, type Logger } from 'pino';
import type { LogBuffer } from './log-buffer.ts';

export type Log = Logger;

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
