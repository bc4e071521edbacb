import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { askToStop } from '../api/control-socket.ts';
import { DATA_FOLDER, readHolder } from '../base/data-folder.ts';
import { OperatorError } from '../base/operator-error.ts';

const UNREACHABLE = 3;
const POLL_MS = 10;
/** The host needs up to 3 s more for its Diameter peers and its log. A process that nobody reaps seems to run for ever. */
const EXIT_MS = 10_000;

/** Returns when the host has exited, so that the next one can start. */
export async function stop({ root, keepCalls = false }: { root: string; keepCalls?: boolean }): Promise<void> {
  const folder = join(root, DATA_FOLDER);
  const holder = await readHolder(folder);
  const report = holder?.control && (await askToStop(holder.control, keepCalls));
  if (!holder || !report)
    throw new OperatorError(
      `no host on the root ${root} answers: none runs on this machine, or it is of a release without slphost stop`,
      UNREACHABLE,
    );
  if (report.error !== undefined) throw new OperatorError(report.error);
  for (const end = performance.now() + EXIT_MS; isRunning(holder.pid) && performance.now() < end;) await sleep(POLL_MS);
  console.log(keepCalls ? 'the host has stopped, and has left its calls to the next start' : 'the host has stopped');
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}
