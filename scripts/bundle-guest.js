// Bundles sandbox/guest: the one script that the runner evaluates in each isolate, and the libraries that plugins import.
import { build } from 'esbuild';
import { ISOLATE_LANGUAGE } from '../dist/sandbox/bundler/language.js';
import { LIBRARIES } from '../dist/sandbox/contract/boundary/turn.js';

const common = { bundle: true, platform: 'neutral', mainFields: ['module', 'main'], logLevel: 'warning' };

await build({
  ...common,
  ...ISOLATE_LANGUAGE,
  entryPoints: ['sandbox/guest/main.ts'],
  outfile: 'dist/sandbox/runner/guest-script.js',
  format: 'iife',
  globalName: 'entries',
  // The script's value is its entries, and it leaves no global behind.
  banner: { js: '(() => {' },
  footer: { js: 'return { ...entries }; })()' },
  minifyWhitespace: true,
  lineLimit: 200,
});

/** A library reaches rtclib as any plugin does. */
const publicRtclib = {
  name: 'rtclib',
  setup: (bundle) =>
    bundle.onResolve({ filter: /\/rtclib\/index\.ts$/ }, () => ({ path: 'slphost/rtclib', external: true })),
};

await build({
  ...common,
  entryPoints: LIBRARIES.map((name) => ({ in: `sandbox/guest/${name}/index.ts`, out: name })),
  outdir: 'dist/sandbox/libraries',
  plugins: [publicRtclib],
  format: 'esm',
  splitting: true,
  chunkNames: 'shared-[hash]',
  target: 'es2024',
});
