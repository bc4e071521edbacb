/** Why a change that was asked for through the API has not been made. */
export class DeployError extends Error {
  /** What is wrong: the plugin itself, the thing named, the moment, or the way to the other nodes. */
  readonly kind: 'unfit' | 'missing' | 'conflict' | 'unshared';

  constructor(kind: DeployError['kind'], message: string) {
    super(message);
    this.kind = kind;
  }
}
