/** Checks the shape of what comes out of an isolate. A plugin can rewrite the guest runtime, so nothing is assumed. */
import { isFinalStatus } from '../contract/boundary/api.ts';
import { METRIC_NAME, SERVICES } from '../contract/boundary/services.ts';
import {
  ATTACHED,
  ATTACHMENT_MARK,
  GUEST_LIMITS,
  LOG_LEVELS,
  MAX_LOG_TEXT,
  type Command,
} from '../contract/boundary/turn.ts';
import type { Message } from '../contract/protocol/message.ts';
import { isFailureCode } from '../contract/protocol/status.ts';
import { isUri } from '../contract/protocol/uri.ts';
import { isObject, MAX_JSON_DEPTH, syntaxFault, tooDeepHeader } from '../contract/protocol/syntax.ts';

const MARK = ATTACHMENT_MARK.charCodeAt(0);

type Check = (value: unknown) => boolean;

const integer: Check = Number.isSafeInteger;
const count: Check = (value) => integer(value) && (value as number) >= 0;
const oneOf =
  (...allowed: readonly unknown[]): Check =>
  (value) =>
    allowed.includes(value);
const textUpTo =
  (length: number): Check =>
  (value) =>
    typeof value === 'string' && value.length <= length;
const name = textUpTo(512);
// Mapped to the author's files, a stack may be longer than the guest made it.
const logText = textUpTo(4 * MAX_LOG_TEXT);
const optionalText: Check = (value) => value === null || typeof value === 'string';
const message: Check = (value) =>
  isObject(value) &&
  typeof value.DialogueID === 'string' &&
  syntaxFault(value) === undefined &&
  tooDeepHeader(value, MAX_JSON_DEPTH) === undefined;
const request: Check = (value) => message(value) && (value as { Type: string }).Type !== 'RESPONSE';
const call: Check = (value) => isObject(value) && tooDeepHeader(value, MAX_JSON_DEPTH) === undefined;
const header: Check = (value) =>
  Array.isArray(value) && value.length === 2 && value.every((part) => typeof part === 'string');
const answer: Check = (value) =>
  isObject(value) &&
  integer(value.code) &&
  isFinalStatus(value.status) &&
  typeof value.text === 'string' &&
  Array.isArray(value.headers) &&
  value.headers.every(header);
const recordOrder: Check = (value) =>
  Array.isArray(value) &&
  (value[0] === 'open' || value[0] === 'answered'
    ? integer(value[1]) && integer(value[2] ?? 0)
    : oneOf('describe', 'reserve', 'reserveAgain', 'release', 'close')(value[0]));
const bridgedLeg: Check = (value) => Array.isArray(value) && integer(value[0]) && typeof value[1] === 'boolean';
const transferDecision: Check = (value) =>
  value === null || (typeof value === 'string' ? isUri(value) : isFailureCode(value));
const metric: Check = (value) => typeof value === 'string' && METRIC_NAME.test(value);

const SHAPES = new Map<unknown, Check[]>(
  Object.entries({
    done: [optionalText],
    notDone: [logText, logText],
    open: [(handle) => integer(handle) && (handle as number) < 0, count, request],
    send: [integer, message],
    answerCancel: [integer, message],
    keepSubscription: [integer],
    terminate: [integer],
    release: [integer, oneOf(404, 481, 487, 500), count],
    link: [integer, bridgedLeg, bridgedLeg],
    unlink: [integer],
    detach: [integer, integer, integer],
    attach: [integer],
    passOn: [integer, integer],
    saveCall: [integer, optionalText],
    decline: [integer],
    watchTransfers: [count, oneOf(true, false)],
    decideTransfer: [integer, integer, transferDecision],
    respond: [count, answer],
    addRelid: [name, count],
    dropRelid: [name],
    setTimer: [count, count, count],
    ringTime: [integer, count],
    clearTimer: [count],
    call: [count, oneOf(...SERVICES), call, count],
    note: [count, logText, logText],
    record: [integer, recordOrder],
    abort: [count],
    counter: [metric, (gain) => Number.isFinite(gain) && (gain as number) >= 0],
    gauge: [metric, Number.isFinite],
    log: [oneOf(...LOG_LEVELS), count, name, logText],
    taskFailed: [count, name, logText, logText],
    fatal: [count, name, logText],
    limitHit: [oneOf(...GUEST_LIMITS), count],
    status: [count, count, count],
  } satisfies Record<Command[0], Check[]>),
);

/** Returns a turn's commands, or what is wrong with them. `status` does not count towards `maxCount`. */
export function parseCommands(reply: Buffer, maxCount: number): Command[] | string {
  let start = 0;
  const nextPart = (): string => {
    const mark = reply.indexOf(MARK, start);
    const end = mark < 0 ? reply.length : mark;
    const part = reply.toString('utf8', start, end);
    start = end + 1;
    return part;
  };
  let commands: unknown;
  try {
    commands = JSON.parse(nextPart());
  } catch {
    return 'its commands are not JSON';
  }
  if (!Array.isArray(commands)) return 'its commands are not a list';
  if (commands.length > maxCount + 1) return `it gave more than ${maxCount} commands in one turn (limits.turnCommands)`;
  for (const command of commands as unknown[]) {
    const checks = Array.isArray(command) ? SHAPES.get(command[0]) : undefined;
    if (!checks) return 'it gave a command of no known kind';
    const fields = command as unknown[];
    for (let index = 0; index < checks.length; index++)
      if (!(checks[index] as Check)(fields[index + 1])) return `it gave a malformed ${String(fields[0])} command`;
    if (fields[checks.length + 1] === ATTACHED && isObject(fields[checks.length]))
      (fields[checks.length] as Message).Body = nextPart();
  }
  return (commands as Command[]).at(-1)?.[0] === 'status'
    ? (commands as Command[])
    : 'its turn did not end with a status';
}
