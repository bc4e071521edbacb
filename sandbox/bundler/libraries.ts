import { readFile } from 'node:fs/promises';
import type { Plugin } from 'esbuild';
import { LIBRARIES } from '../contract/boundary/turn.ts';
import { builtFile } from '../platform/built.ts';

const LIBRARY_NAMESPACE = 'slphost';

/** Serves `slphost/calls` and its like. They go into the bundle, so only a plugin that imports one pays for it. */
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
