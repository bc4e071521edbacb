/** A pause of the process counts as this long at the most. */
const STEP_MS = 250;

/**
 * A time-out that counts only the time in which the process runs. A frozen container or a suspended machine would use up
 * a plain time-out, and a plugin would get the blame. Returns the function that cancels it.
 */
export function afterRunning(ms: number, action: () => void): () => void {
  let timer: NodeJS.Timeout;
  const wait = (left: number): void => {
    timer = left > STEP_MS ? setTimeout(wait, STEP_MS, left - STEP_MS) : setTimeout(action, left);
  };
  wait(ms);
  return () => clearTimeout(timer);
}
