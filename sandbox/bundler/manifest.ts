import { z } from 'zod';
import { decodeText } from '../platform/text.ts';
import { BuildError, type Folder } from './folder.ts';

const VERSIONS = { error: 'must be a list of up to 20 versions, such as ["v1", "v2"]' };
const PATHS = { error: 'must be a list of up to 20 words, such as ["webhook"]' };

const HEADER = { error: 'must be the name of a header, such as "To"' };
const ON_FAILURE = { error: 'must be "auto", "keep" or "end"' };
const PATTERN = { error: 'must be a path of the API with * for the value of that header, such as "rooms/*"' };

const shape = {
  description: z
    .string({ error: 'must be text' })
    .trim()
    .max(200, { error: 'must be at most 200 characters' })
    .optional(),
  apiVersions: z
    .array(
      z
        .string(VERSIONS)
        .trim()
        .regex(/^v\d{1,4}$/, VERSIONS),
      VERSIONS,
    )
    .max(20, VERSIONS)
    .default(['v1']),
  paths: z
    .array(
      z
        .string(PATHS)
        .trim()
        .regex(/^[\w-]{1,64}$/, PATHS),
      PATHS,
    )
    .max(20, PATHS)
    .default([]),
  partitionBy: z
    .string(HEADER)
    .trim()
    .regex(/^[\w.:-]{1,64}$/, HEADER)
    .optional(),
  partitionPath: z
    .string(PATTERN)
    .trim()
    .regex(/^([\w.-]{1,64}\/){0,8}\*$/, PATTERN)
    .optional(),
  onFailure: z
    .string(ON_FAILURE)
    .trim()
    .pipe(z.enum(['auto', 'keep', 'end'], ON_FAILURE))
    .optional(),
};

export const manifestSchema = z.strictObject(shape, {
  error: (issue) =>
    issue.code === 'unrecognized_keys'
      ? `has the unknown key ${JSON.stringify(issue.keys[0]?.slice(0, 64))}; its keys are ${Object.keys(shape).join(', ')}`
      : 'must be a JSON object',
});

/** What `plugin.json` says. */
export type Manifest = z.output<typeof manifestSchema>;

export function readManifest(folder: Folder, label: string): Manifest {
  const bytes = folder.read('plugin.json');
  let values: unknown;
  try {
    values = JSON.parse((bytes && decodeText(bytes).trim()) || '{}');
  } catch (error) {
    throw new BuildError(`${label}/plugin.json: ${(error as Error).message.replace(/\s+/g, ' ')}`);
  }
  const { data, error } = manifestSchema.safeParse(values);
  if (data?.partitionPath && !data.partitionBy)
    throw new BuildError(`${label}/plugin.json: partitionPath needs partitionBy`);
  if (data) return data;
  const [issue] = error.issues;
  throw new BuildError(`${label}/plugin.json: ${String(issue?.path[0] ?? 'it')} ${issue?.message}`);
}
