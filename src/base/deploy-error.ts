/** Why a change that was asked for through the API has not been made. */
export class DeployError extends Error {
  /** What is wrong: the plugin itself, the thing named, the moment, or the host itself. */
  readonly kind: 'unfit' | 'missing' | 'conflict' | 'unavailable';

  constructor(kind: DeployError['kind'], message: string) {
    super(message);
    this.kind = kind;
  }
}
