/** Why an isolate is gone. */
export interface Fault {
  kind:
    | 'turnTime' // these four are limits
    | 'memory'
    | 'turnBytes'
    | 'runnerMemory'
    | 'protocol' // its commands broke the contract
    | 'crash' // it brought its runner down
    | 'runnerLost'; // its runner ended through no fault of its own
  message: string;
  stack?: string;
  /** Every other isolate in the runner went with it. */
  tookRunner?: boolean;
}
