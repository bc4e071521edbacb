import { spawn, type ChildProcess } from 'node:child_process';
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { builtFile, PACKAGE_ROOT } from '../platform/built.ts';

const RUNNER_PACKAGES = ['isolated-vm', 'piscina', '@jridgewell/trace-mapping'];

/** The folders of these packages and of all that they depend on, wherever the package manager has put them. */
function packageFolders(names: string[], from: string, found = new Set<string>()): Set<string> {
  for (const name of names) {
    const places = createRequire(join(from, 'package.json')).resolve.paths(name) ?? [];
    const folder = places.map((place) => join(place, name)).find((candidate) => existsSync(candidate));
    if (folder === undefined || found.has(folder)) continue;
    const real = realpathSync(folder);
    found.add(folder).add(real);
    const manifest = JSON.parse(readFileSync(join(real, 'package.json'), 'utf8')) as Record<string, object | undefined>;
    packageFolders(Object.keys({ ...manifest.dependencies, ...manifest.optionalDependencies }), real, found);
  }
  return found;
}

/** A runner can read its own code and nothing else. The addon's loader also asks whether this is Alpine. */
const READABLE = [
  builtFile(''),
  join(PACKAGE_ROOT, 'package.json'),
  '/etc/alpine-release',
  ...packageFolders(RUNNER_PACKAGES, PACKAGE_ROOT),
];

/** Starts a runner with an empty environment. Its links are the `stdio` entries after standard error. */
export function spawnRunner(name: string, threads: number): ChildProcess {
  const flags = [
    // isolated-vm cannot make isolates in a Node that started from a snapshot.
    '--no-node-snapshot',
    '--no-warnings',
    // isolated-vm would allow 2 MiB, out of which a busy plugin's short-lived objects are promoted. It grows only with need.
    '--max-semi-space-size=8',
    // Or what a few long calls have kept would decide that the objects of all later ones are born old.
    '--no-allocation-site-pretenuring',
    // Compiling takes a tenth of a new plugin's first seconds; beyond this, inlining adds to that and not to its speed.
    '--max-inlined-bytecode-size-cumulative=200',
    // Each reload starts cold, and this warms it sooner.
    '--invocation-count-for-turbofan=1000',
    // A young generation this small is collected as fast by the plugin's own thread, whose time is counted against it.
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
