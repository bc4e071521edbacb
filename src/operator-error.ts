/** A mistake that the operator can put right. It is shown as its one line, with no stack. */
export class OperatorError extends Error {}
