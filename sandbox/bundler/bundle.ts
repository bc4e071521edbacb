import { isBuiltin } from 'node:module';
import { extname } from 'node:path';
import * as esbuild from 'esbuild';
import type { PluginScript } from '../contract/boundary/script.ts';
import { DEFINE_PLUGIN, HOST_MODULES, LIBRARIES } from '../contract/boundary/turn.ts';
import { isTransient } from '../platform/system-error.ts';
import { decodeText } from '../platform/text.ts';
import { withoutComputedImports } from './computed-imports.ts';
import { BuildError, type Folder, type SourceLine } from './folder.ts';
import { ISOLATE_LANGUAGE } from './language.ts';
import { libraries } from './libraries.ts';
import { resolverFor } from './resolver.ts';

/** The namespace is not `file`, so that esbuild looks for no tsconfig.json or package.json on disk. */
const NAMESPACE = 'source';
const SHOWN_COLUMNS = 240;
const ENTRIES = ['index.ts', 'index.js'];
const LOADERS: Record<string, esbuild.Loader> = {
  '.ts': 'ts',
  '.mts': 'ts',
  '.cts': 'ts',
  '.js': 'js',
  '.mjs': 'js',
  '.cjs': 'js',
  '.json': 'json',
};

const LANGUAGE = {
  ...ISOLATE_LANGUAGE,
  define: { 'process.env.NODE_ENV': '"production"', global: 'globalThis' },
  tsconfigRaw: {},
};

/** Appended to each source. esbuild obeys only the last `sourceMappingURL` comment, and this one names no file. */
const NO_SOURCE_MAP = '\n//# sourceMappingURL=about:blank\n';

/** Makes one script of a plugin. `label` is the folder as its author knows it, such as `plugins/echo`. */
export async function bundle(folder: Folder, label: string): Promise<PluginScript> {
  const entry = ENTRIES.map((name) => folder.locate(name)).find((found) => found?.stats.isFile());
  if (!entry) throw new BuildError(`${label} has no index.ts or index.js${linkHint(folder)}`);
  const shown = (path: string): string =>
    path.startsWith(`${NAMESPACE}:`) ? `${label}/${path.slice(NAMESPACE.length + 1)}` : path;
  try {
    const { outputFiles } = await esbuild.build({
      ...LANGUAGE,
      entryPoints: ['entry'],
      plugins: [libraries, folderPlugin(folder, entry.path)],
      bundle: true,
      format: 'cjs',
      platform: 'neutral',
      banner: { js: `${DEFINE_PLUGIN}(function (module, exports, require) { 'use strict';` },
      footer: { js: '});' },
      sourcemap: 'external',
      sourcesContent: false,
      outfile: 'plugin.js',
      write: false,
      logLevel: 'silent',
    });
    const output = (suffix: string): string => outputFiles.find(({ path }) => path.endsWith(suffix))?.text ?? '';
    const map = JSON.parse(output('.map')) as { sources: string[] };
    map.sources = map.sources.map((source) => shown(source));
    return { code: output('.js'), sourceMap: JSON.stringify(map) };
  } catch (error) {
    const [first, ...others] = (error as Partial<esbuild.BuildFailure>).errors ?? [];
    if (!first) throw error;
    const { location, text, detail } = first as Omit<esbuild.Message, 'detail'> & { detail: unknown };
    if (isTransient(detail)) throw detail;
    const position = location ? `${shown(location.file)}:${location.line}:${columnOf(location)}` : label;
    const buildError = new BuildError(
      `${position}: ${reworded(text)}${others.length > 0 ? ` (and ${others.length} more)` : ''}`,
    );
    throw Object.assign(buildError, { source: location ? sourceAt(location) : undefined });
  }
}

function folderPlugin(folder: Folder, entry: string): esbuild.Plugin {
  const resolve = resolverFor(folder);
  const issue = (text: string): { errors: esbuild.PartialMessage[] } => ({ errors: [{ text }] });

  function onResolve({ path, importer, kind }: esbuild.OnResolveArgs): esbuild.OnResolveResult {
    if (kind === 'entry-point') return { path: entry, namespace: NAMESPACE };
    if ((HOST_MODULES as readonly string[]).includes(path)) return { external: true };
    const found = resolve(importer, path, kind === 'require-call');
    if (found !== undefined)
      return found === false ? { path, namespace: 'empty' } : { path: found, namespace: NAMESPACE };
    // Libraries try to `require` their optional dependencies. Such a call is left in, and throws if it is reached.
    if (kind === 'require-call' && importer.includes('node_modules/')) return { external: true };
    if (isBuiltin(path)) return issue(`"${path}" is part of Node, which a plugin cannot use`);
    if (path.startsWith('slphost/'))
      return issue(
        `there is no "${path}"; a plugin can import ${[...HOST_MODULES, ...LIBRARIES.map((name) => `slphost/${name}`)].join(', ')}`,
      );
    return issue(`cannot find "${path}" inside the plugin's folder${linkHint(folder)}`);
  }

  async function onLoad({ path, namespace }: esbuild.OnLoadArgs): Promise<esbuild.OnLoadResult> {
    if (namespace === 'empty') return { contents: '' };
    if (namespace !== NAMESPACE) return issue('an import must name one file');
    const loader = LOADERS[extname(path)];
    if (!loader) return issue(`cannot import ${path}: only TypeScript, JavaScript and JSON can be bundled`);
    try {
      const bytes = folder.read(path);
      if (!bytes) return issue(`${path} has gone`);
      const text = path.includes('node_modules/') ? bytes.toString() : decodeText(bytes);
      if (loader === 'json') return { loader, contents: text };
      const source = text + NO_SOURCE_MAP;
      const rewritten = await withoutComputedImports(source, {
        ...LANGUAGE,
        loader,
        sourcefile: `${NAMESPACE}:${path}`,
      });
      return rewritten === undefined ? { loader, contents: source } : { loader: 'js', contents: rewritten };
    } catch (error) {
      const { errors, code, message } = error as Partial<esbuild.TransformFailure & NodeJS.ErrnoException>;
      return errors ? { errors } : issue(`cannot read ${path}: ${code ?? message}`);
    }
  }

  return {
    name: 'folder',
    setup(build) {
      build.onResolve({ filter: /^/ }, onResolve);
      build.onLoad({ filter: /^/ }, onLoad);
    },
  };
}

function linkHint({ escapingLink }: Folder): string {
  return escapingLink === undefined ? '' : ` (${escapingLink} is a link that leaves the folder)`;
}

/** esbuild counts bytes from 0; an editor counts characters from 1. */
function columnOf({ lineText, column }: esbuild.Location): number {
  return Buffer.from(lineText).toString('utf8', 0, column).length + 1;
}

function sourceAt(location: esbuild.Location): SourceLine {
  const column = columnOf(location);
  const start = Math.max(column - SHOWN_COLUMNS / 2, 0);
  return { line: location.line, column: column - start, text: location.lineText.slice(start, start + SHOWN_COLUMNS) };
}

function reworded(text: string): string {
  return text.startsWith('Top-level await')
    ? 'a plugin cannot await at its top level; await in newSlpCtx or onLoad instead'
    : text;
}
