import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

export const PACKAGE_ROOT = dirname(createRequire(import.meta.url).resolve('slphost/package.json'));

/** Runners and build threads always start from `dist/`, even when the host itself runs from source, as under test. */
export function builtFile(path: string): string {
  return join(PACKAGE_ROOT, 'dist/sandbox', path);
}
