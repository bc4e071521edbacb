/** Why a change that was asked for through the API has not been made. */
export class DeployError extends Error {
  /** What is wrong: the plugin itself, the thing named, or the moment. */
  readonly kind: 'unfit' | 'missing' | 'conflict';

  constructor(kind: DeployError['kind'], message: string) {
    super(message);
    this.kind = kind;
  }
}
