import { readFile } from 'node:fs/promises';
import type { Plugin } from 'esbuild';
import { LIBRARIES } from '../contract/boundary/turn.ts';
import { builtFile } from '../platform/built.ts';

const LIBRARY_NAMESPACE = 'slphost';

/** Resolves libraries such as `slphost/calls`. They go into the bundle, so only plugins that import one pay for it. */
export const libraries: Plugin = {
  name: 'libraries',
  setup(build) {
    const file = (path: string) => ({ path, namespace: LIBRARY_NAMESPACE });
    build.onResolve({ filter: new RegExp(`^slphost/(${LIBRARIES.join('|')})$`) }, ({ path }) =>
      file(`${path.slice('slphost/'.length)}.js`),
    );
    build.onResolve({ filter: /^\.\/[\w-]+\.js$/, namespace: LIBRARY_NAMESPACE }, ({ path }) => file(path.slice(2)));
    build.onLoad({ filter: /^/, namespace: LIBRARY_NAMESPACE }, async ({ path }) => ({
      contents: await readFile(builtFile(`libraries/${path}`)),
    }));
  },
};
