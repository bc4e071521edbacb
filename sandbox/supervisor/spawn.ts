import { spawn, type ChildProcess } from 'node:child_process';
import { existsSync, lstatSync, readFileSync, realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, sep } from 'node:path';
import { builtFile, PACKAGE_ROOT } from '../platform/built.ts';

const RUNNER_PACKAGES = ['isolated-vm', 'piscina', '@jridgewell/trace-mapping'];

/** The folders of these packages and of all that they depend on, wherever the package manager has put them. */
function packageFolders(names: string[], from: string, found = new Set<string>()): Set<string> {
  for (const name of names) {
    const searchPaths = createRequire(join(from, 'package.json')).resolve.paths(name) ?? [];
    const folder = searchPaths.map((searchPath) => join(searchPath, name)).find((candidate) => existsSync(candidate));
    if (folder === undefined || found.has(folder)) continue;
    const real = realpathSync(folder);
    found.add(folder).add(real);
    // Node reads each link on the way to a package: its scope's folder may be one, and so may `node_modules`.
    for (const parent of [dirname(folder), join(folder, ...name.split('/').map(() => '..'))])
      if (lstatSync(parent).isSymbolicLink()) found.add(parent);
    const manifest = JSON.parse(readFileSync(join(real, 'package.json'), 'utf8')) as Record<string, object | undefined>;
    packageFolders(Object.keys({ ...manifest.dependencies, ...manifest.optionalDependencies }), real, found);
  }
  return found;
}

/** Node denies a folder itself if it is allowed together with a folder inside it. */
const outermost = (folders: string[]): string[] =>
  folders.filter((folder) => !folders.some((other) => folder.startsWith(other + sep)));

/** A runner may read only its own code. The addon's loader also checks whether the system is Alpine Linux. */
const READABLE = [
  builtFile(''),
  join(PACKAGE_ROOT, 'package.json'),
  '/etc/alpine-release',
  ...outermost([...packageFolders(RUNNER_PACKAGES, PACKAGE_ROOT)]),
];

/** Starts a runner with an empty environment. Its links are the `stdio` entries after standard error. */
export function spawnRunner(name: string, threads: number): ChildProcess {
  const flags = [
    // isolated-vm cannot make isolates in a Node that started from a snapshot.
    '--no-node-snapshot',
    '--no-warnings',
    '--disable-sigusr1',
    // isolated-vm's default of 2 MiB would promote a busy plugin's short-lived objects. The space grows on demand.
    '--max-semi-space-size=8',
    // Otherwise a few long calls would make V8 allocate the objects of all later calls in the old generation.
    '--no-allocation-site-pretenuring',
    // Compiling takes a tenth of a new instance's first seconds. More inlining adds to that, and gains no speed.
    '--max-inlined-bytecode-size-cumulative=200',
    // Each reload starts with unoptimised code, and a lower threshold optimises it sooner.
    '--invocation-count-for-turbofan=1000',
    // The plugin's own thread collects so small a young generation just as fast, and the time is charged to it.
    '--no-parallel-scavenge',
    '--permission',
    '--allow-addons',
    '--allow-worker',
    ...READABLE.map((path) => `--allow-fs-read=${path}`),
  ];
  // The name is there for whoever reads `ps`.
  return spawn(process.execPath, [...flags, builtFile('runner/main.js'), String(threads), name], {
    env: {},
    cwd: builtFile(''),
    stdio: ['pipe', 'ignore', 'pipe', ...Array<'pipe'>(threads).fill('pipe')],
  });
}
