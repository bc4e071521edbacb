import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { promisify } from 'node:util';

export interface ProcessStatus {
  residentBytes: number;
  /** Stopped by a signal or a debugger. */
  isStopped: boolean;
}

/** What the operating system says of a process; `undefined` if it is gone, or where there is no way to ask. */
export async function processStatus(pid: number): Promise<ProcessStatus | undefined> {
  try {
    if (process.platform === 'linux') {
      const status = await readFile(`/proc/${pid}/status`, 'latin1');
      return {
        residentBytes: 1024 * Number(/^VmRSS:\s*(\d+)/m.exec(status)?.[1] ?? 0),
        isStopped: /^State:\s*t/im.test(status),
      };
    }
    const { stdout } = await promisify(execFile)('ps', ['-o', 'rss=,state=', '-p', String(pid)]);
    return { residentBytes: 1024 * parseInt(stdout), isStopped: stdout.includes('T') };
  } catch {
    return undefined;
  }
}
