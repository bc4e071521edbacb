// Bundles console/ into the four files that the host serves.
import { build } from 'esbuild';

await build({
  entryPoints: ['main.tsx', 'main.css', 'index.html', 'icon.svg'].map((name) => `console/${name}`),
  loader: { '.html': 'copy', '.svg': 'copy' },
  outdir: 'dist/console',
  bundle: true,
  format: 'esm',
  minify: true,
  banner: { js: '/*! Includes Preact: copyright Jason Miller, MIT licence. */' },
  logLevel: 'warning',
});
