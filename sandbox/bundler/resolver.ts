import { posix } from 'node:path';
import enhancedResolve from 'enhanced-resolve';
import { decodeText } from '../platform/text.ts';
import type { Folder } from './folder.ts';

/** The virtual path at which the resolver sees the plugin's folder. The resolver can see no other file. */
const MOUNT = '/plugin';

/** Returns the imported file's path in the folder, `false` if a package maps it to nothing, or `undefined`. */
export type Resolver = (importer: string, specifier: string, isRequire: boolean) => string | false | undefined;

/** Finds imports as a bundler for browsers would, but sees only the plugin's folder. */
export function resolverFor(folder: Folder): Resolver {
  const inside = (path: string): string => posix.relative(MOUNT, path);
  const orMissing = <T>(value: T | undefined): T => {
    if (value === undefined) throw Object.assign(new Error('no such file'), { code: 'ENOENT' });
    return value;
  };
  const fileSystem = {
    statSync: (path: string) => orMissing(folder.locate(inside(path))).stats,
    readFileSync: (path: string) => Buffer.from(decodeText(orMissing(folder.read(inside(path))))),
  } as unknown as enhancedResolve.FileSystem;

  const create = (condition: string, mainFields: string[]): enhancedResolve.Resolver =>
    enhancedResolve.ResolverFactory.createResolver({
      fileSystem,
      useSyncFileSystemCalls: true,
      symlinks: false,
      pnpApi: null,
      extensions: ['.ts', '.js', '.mts', '.mjs', '.cts', '.cjs', '.json'],
      extensionAlias: { '.js': ['.js', '.ts'], '.mjs': ['.mjs', '.mts'], '.cjs': ['.cjs', '.cts'] },
      conditionNames: ['worker', 'browser', condition],
      aliasFields: ['browser'],
      mainFields,
    });
  const forImport = create('import', ['browser', 'module', 'main']);
  const forRequire = create('require', ['browser', 'main']);

  return (importer, specifier, isRequire) => {
    try {
      const found = (isRequire ? forRequire : forImport).resolveSync(
        {},
        posix.dirname(`${MOUNT}/${importer}`),
        specifier,
      );
      return found && folder.locate(inside(found))?.path;
    } catch {
      return undefined;
    }
  };
}
