/** Errors of the operating system, as an operator should read them. */

const CAUSES: Record<string, string> = {
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'the limit on the size of a file is reached',
  EROFS: 'the file system is read-only',
  EIO: 'the disk has reported an error',
  EMFILE: 'the process has no file descriptor left',
  ENFILE: 'the machine has no file descriptor left',
  ENOMEM: 'the machine has no memory left',
  EAGAIN: 'the machine has no process or thread left',
  EBUSY: 'the file is busy',
  ESTALE: 'the network file system has lost the file',
  ETIMEDOUT: 'the network file system does not answer',
};

export const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException | undefined)?.code ?? '';

/** Whether the error is about the machine's state and not about a path, so that a later try may succeed. */
export const isTransient = (error: unknown): boolean => Object.hasOwn(CAUSES, codeOf(error));

/** Whether the error says that nothing is at the path. Any other error leaves that open. */
export const isMissing = (error: unknown): boolean => /^(ENOENT|ENOTDIR|ELOOP)$/.test(codeOf(error));

export function describeError(error: unknown): string {
  if (isTransient(error)) return `${CAUSES[codeOf(error)]} (${codeOf(error)})`;
  return error instanceof Error ? error.message : String(error);
}
