import { stat } from 'node:fs/promises';
import { z } from 'zod';
import { isObject } from '../../../sandbox/contract/protocol/syntax.ts';
import { readTextFile } from '../../../sandbox/platform/text.ts';
import { OperatorError } from '../../base/operator-error.ts';
import { duration } from '../../config/units.ts';

const MAX_FILE_MIB = 16;

const headers = z.record(z.string(), z.unknown(), { error: 'must be an object of headers' });

const stepSchema = z.strictObject(
  {
    type: z
      .string({ error: 'must be send, recv or end' })
      .trim()
      .pipe(z.enum(['send', 'recv', 'end'], { error: 'must be send, recv or end' })),
    value: headers.optional(),
    timeout: duration('0s').optional(),
    vars: z.record(z.string(), z.string({ error: 'must be text' }).trim(), { error: 'must be an object' }).default({}),
    option: z.boolean({ error: 'must be true or false' }).default(false),
  },
  {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? `has the unknown key ${JSON.stringify(issue.keys[0])}; a step has type, value, timeout, vars and option`
        : 'must be an object',
  },
);

export type Step = z.output<typeof stepSchema>;

export interface Script {
  path: string;
  /** The user whom the script plays, if the file says so. */
  user?: string;
  steps: Step[];
}

/** A file is one script, or has a script for each of its `users`. */
export async function loadScripts(path: string): Promise<Script[]> {
  const mistake = (problem: string): OperatorError => new OperatorError(`${path}: ${problem}`);
  const found = await stat(path).catch(() => undefined);
  if (!found || found.isDirectory()) throw mistake('there is no such file');
  let values: unknown;
  try {
    values = JSON.parse((await readTextFile(path, MAX_FILE_MIB)).trim());
  } catch (error) {
    throw mistake((error as Error).message.replace(/\s+/g, ' '));
  }
  const users = isObject(values) && isObject(values.users) ? Object.entries(values.users) : [];
  if (users.length === 0) return [{ path, steps: stepsOf(values, mistake) }];
  return users.map(([user, own]) => ({
    path: `${path} (${user})`,
    user,
    steps: stepsOf(own, (problem) => mistake(`${user}: ${problem}`)),
  }));
}

function stepsOf(values: unknown, mistake: (problem: string) => OperatorError): Step[] {
  if (!Array.isArray(values) || values.length === 0) throw mistake('a script is a JSON array of one step or more');

  const saved = new Set<string>();
  return values.map((value, index) => {
    const { data: step, error } = stepSchema.safeParse(value);
    const at = `step ${index + 1}`;
    if (!step) throw mistake([at, error.issues[0]?.path.join('.'), error.issues[0]?.message].filter(Boolean).join(' '));
    if (step.type === 'send' && !step.value) throw mistake(`${at} has no value to send`);
    if (step.type === 'recv') for (const name of Object.keys(step.vars)) saved.add(name);
    const unknown = step.type === 'send' && Object.values(step.vars).find((name) => !saved.has(name));
    if (unknown) throw mistake(`${at} uses ${unknown}, which no earlier step saves`);
    return step;
  });
}

/**
 * The user whom a script plays: the sender of its first request, or else the addressee of the first request that it
 * receives or answers.
 */
export function userOf({ user: named, steps }: Script): string | undefined {
  if (named !== undefined) return named;
  for (const { type, value = {} } of steps) {
    const isOurs = (type === 'send') === (value.Type !== 'RESPONSE' && value.Code === undefined);
    const user = isOurs ? value.From : (value['Request-URI'] ?? value.To);
    if (typeof user === 'string' && user !== '') return user;
  }
  return undefined;
}
