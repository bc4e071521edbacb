// Bundles sandbox/guest into the one script that the runner evaluates in each isolate.
import { build } from 'esbuild';
import { ISOLATE_LANGUAGE } from '../dist/sandbox/bundler/language.js';

await build({
  ...ISOLATE_LANGUAGE,
  entryPoints: ['sandbox/guest/main.ts'],
  outfile: 'dist/sandbox/runner/guest-script.js',
  bundle: true,
  format: 'iife',
  globalName: 'entries',
  // The script's value is its entries, and it leaves no global behind.
  banner: { js: '(() => {' },
  footer: { js: 'return { ...entries }; })()' },
  platform: 'neutral',
  mainFields: ['module', 'main'],
  minifyWhitespace: true,
  lineLimit: 200,
  logLevel: 'warning',
});
