/** Why a change that was asked for through the API has not been made. */
export class DeployError extends Error {
  /** The cause: the plugin is faulty, the thing named is missing, the current state forbids it, or the host cannot. */
  readonly kind: 'unfit' | 'missing' | 'conflict' | 'unavailable';

  constructor(kind: DeployError['kind'], message: string) {
    super(message);
    this.kind = kind;
  }
}
