import { join } from 'node:path';
import { isMap, isNode, isPair, isScalar, LineCounter, parseDocument, visit, type Document } from 'yaml';
import type { z } from 'zod';
import { describeError } from '../../sandbox/platform/system-error.ts';
import { OperatorError } from '../base/operator-error.ts';
import { certificateIssues, certificateWarnings } from './certificates.ts';
import { CONFIG_FILE, misnamedFiles, readConfigFile } from './file.ts';
import { nearest } from './nearest.ts';
import { configSchema, type Config } from './schema.ts';
import { secretsIn } from './secret.ts';
import { numberIssues } from './validate-numbers.ts';
import { sipIssues } from './validate-sip.ts';
import { exposureIssues, placeholderWarnings, secretIssues, tenantIssues, type ConfigIssue } from './validate.ts';

export interface LoadedConfig {
  config: Config;
  /** Set if the file gave no settings at all. It follows the file's name in a message. */
  blank: 'is not there' | 'is empty' | undefined;
  /** What is allowed, and is probably a mistake. */
  warnings: string[];
}

interface Parsed {
  config: Config;
  isEmpty: boolean;
  issueError: (found: ConfigIssue) => OperatorError;
}

/** Reads a root's configuration, and the secrets that it names. With no file, every key has its default. */
export async function readConfig(root: string): Promise<LoadedConfig> {
  const path = join(root, CONFIG_FILE);
  const text = await readConfigFile(root);
  const { config, isEmpty, issueError } = parse(text ?? '', path);
  for (const [keys, secret] of secretsIn(config)) {
    await secret.read(root).catch((error: unknown) => {
      throw issueError({ keys, problem: `cannot be read: ${describeError(error)}` });
    });
  }
  for (const found of [...secretIssues(config), ...certificateIssues(config)]) throw issueError(found);
  const blank = text === undefined ? 'is not there' : isEmpty ? 'is empty' : undefined;
  const warnings = [
    ...(blank ? [`${path} ${blank}, so every key has its default`] : []),
    ...(await misnamedFiles(root)).map((other) => `${join(root, other)} is not read: the configuration is ${path}`),
    ...[...placeholderWarnings(config), ...certificateWarnings(config)].map((found) => issueError(found).message),
  ];
  return { config, blank, warnings };
}

export async function loadConfig(root: string): Promise<Config> {
  return (await readConfig(root)).config;
}

/** Like {@link loadConfig}, but reads no secrets. It is for commands that run without the host's environment. */
export async function loadSettings(root: string): Promise<Config> {
  return parseConfig((await readConfigFile(root)) ?? '', join(root, CONFIG_FILE));
}

/** Checks a configuration's text. Its secrets are left unread. */
export function parseConfig(text: string, path = CONFIG_FILE): Config {
  return parse(text, path).config;
}

/** Text that is copied from a web page has no-break spaces in its indentation and after its keys. */
const plainSpaces = (text: string): string =>
  text.replace(/^[ \u00a0-]*(?:(?:'[^'\n]*'|"[^"\n]*"|[^\s'"]+):[ \u00a0]+)?/gm, (start) =>
    start.replaceAll('\u00a0', ' '),
  );

function parse(text: string, path: string): Parsed {
  const lines = new LineCounter();
  // Keys stay as they are written, or the user +4930 would be 4930.
  const options = { lineCounter: lines, prettyErrors: false, stringKeys: true };
  const document = parseDocument(plainSpaces(text.replace(/\r\n?/g, '\n')), options);
  const at = (offset: number | undefined, problem: string): OperatorError =>
    new OperatorError(`${path}${offset === undefined ? '' : `:${lines.linePos(offset).line}`}: ${problem}`);
  const issueError = ({ keys, problem }: ConfigIssue): OperatorError =>
    at(offsetOf(document, keys), `${named(keys)} ${problem}`);

  // The parser may quote the text that it stumbled on, which may be a token.
  const [syntax] = [...document.errors, ...document.warnings];
  if (syntax) throw at(syntax.pos[0], syntax.message.replace(/(: ["!*|>]|\n).*/s, ''));
  // Other empty keys count as absent. An empty password is an error, or a user or trunk would have none.
  visit(document, {
    Pair(_, { key, value }, path) {
      const names = [...path.filter(isPair).map((pair) => pair.key), key].map(String).join('.');
      if (isScalar(value) && value.value === null && /(^|\.)sip\.(users\..+|trunks\..+\.password)$/.test(names))
        throw at(value.range?.[0], `${named([names])} has no password`);
    },
  });
  let values: unknown;
  try {
    // A key with no value, as when all under it is commented out, counts as absent.
    values = document.toJS({ reviver: (_key, value) => value ?? undefined });
  } catch (error) {
    throw at(undefined, (error as Error).message.replace(/: .*/s, ''));
  }
  const { data: config, error } = configSchema.safeParse(values ?? {});
  if (!config) {
    // A misspelt key is reported both as unknown and as missing. The "unknown" message is the more helpful.
    const issue = error.issues.find(({ code }) => code === 'unrecognized_keys') ?? error.issues[0];
    const { keys, problem } = explain(issue as z.core.$ZodIssue, values);
    throw at(offsetOf(document, keys), problem);
  }
  for (const found of [
    ...tenantIssues(config),
    ...numberIssues(config),
    ...sipIssues(config),
    ...exposureIssues(config),
  ])
    throw issueError(found);
  return { config, isEmpty: values === undefined, issueError };
}

const named = (keys: PropertyKey[]): string => keys.map(String).join('.').replace(/\p{C}/gu, '?');

const valueAt = (values: unknown, keys: PropertyKey[]): unknown =>
  keys.reduce<unknown>((value, key) => (value as Record<PropertyKey, unknown> | undefined)?.[key], values);

function explain(issue: z.core.$ZodIssue, values: unknown): { keys: PropertyKey[]; problem: string } {
  if (issue.code !== 'unrecognized_keys') {
    const message = issue.code === 'invalid_key' ? (issue.issues[0]?.message ?? issue.message) : issue.message;
    // If a section was written in shorthand, as a single value, the message leaves out the implied key.
    const keys = issue.path.filter(
      (_, index) => index === 0 || typeof valueAt(values, issue.path.slice(0, index)) === 'object',
    );
    const value = valueAt(values, keys);
    const hint = typeof value === 'string' && value.includes('${') ? '; ${…} is not replaced in this file' : '';
    return { keys, problem: `${named(keys) || 'the file'} ${message}${hint}` };
  }
  const [key = ''] = issue.keys;
  const keys = [...issue.path, key];
  const known = issue.message.split(' ');
  const meant = nearest(key, known);
  return {
    keys,
    problem: `unknown key ${named(keys)}; ${meant ? `did you mean ${meant}?` : `the keys here are ${known.join(', ')}`}`,
  };
}

function offsetOf(document: Document, keys: PropertyKey[]): number | undefined {
  const parent = document.getIn(keys.slice(0, -1), true);
  const node = isMap(parent)
    ? parent.items.find(({ key }) => isScalar(key) && String(key.value) === keys.at(-1))?.key
    : document.getIn(keys, true);
  if (isNode(node)) return node.range?.[0];
  return keys.length > 1 ? offsetOf(document, keys.slice(0, -1)) : undefined;
}
