/** isolated-vm comes built for Node 24. This file runs under any Node from 20. */
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

export const IS_RIGHT_NODE = process.versions.node.startsWith('24.');

/** The path of the Node that is installed with the package. */
export function packagedNode(): string {
  const require = createRequire(import.meta.url);
  const { bin } = require('node/package.json') as { bin: { node: string } };
  const path = join(dirname(require.resolve('node/package.json')), bin.node);
  if (existsSync(path)) return path;
  throw new Error(
    'Node 24 is needed. Run slphost with it, or install again and allow the install script of the package "node".',
  );
}
