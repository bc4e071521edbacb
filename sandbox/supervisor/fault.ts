/** Why an isolate is gone. */
export interface Fault {
  kind:
    | 'turnTime' // these four are limits
    | 'memory'
    | 'turnBytes'
    | 'runnerMemory'
    | 'protocol' // its commands broke the contract
    | 'crash' // it brought its runner down
    | 'runnerLost'; // its runner ended or was paused, for another reason than this isolate
  message: string;
  stack?: string;
  /** Whether the runner ended too, and with it every other isolate in that runner. */
  tookRunner?: boolean;
}
