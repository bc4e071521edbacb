import { hash } from 'node:crypto';
import {
  closeSync,
  constants,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  readlinkSync,
  readSync,
  realpathSync,
  type Stats,
} from 'node:fs';
import { dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';
import { isMissing, isTransient } from '../platform/system-error.ts';
import { InputRecorder, Look } from './inputs.ts';

const MAX_LINKS = 40;

/** Where a build error is. `text` may be only a part of a long line, and `column` counts from 1 within `text`. */
export interface SourceLine {
  line: number;
  column: number;
  text: string;
}

/** A build error that the plugin's author can fix. */
export class BuildError extends Error {
  source: SourceLine | undefined;
  /** The limit that was exceeded, if that is the cause. */
  readonly limit: 'sourceSize' | 'sourceFiles' | 'buildTime' | undefined;

  constructor(message: string, limit?: BuildError['limit']) {
    super(message);
    this.limit = limit;
  }
}

export interface SourceLimits {
  sourceSize: number;
  sourceFiles: number;
}

/** What one build has read from all of its folders, and how much it may read. */
export class Allowance {
  readonly recorder = new InputRecorder();
  readonly #limits: SourceLimits;
  readonly #seen = new Set<string>();
  #bytes = 0;
  /** The first limit that was exceeded. It is kept here because the resolver may swallow the thrown error. */
  exceeded: BuildError | undefined;
  /** The first error of the machine's, such as a lack of descriptors. It is kept for the same reason. */
  systemError: unknown;

  constructor(limits: SourceLimits) {
    this.#limits = limits;
  }

  /** Runs a call to the file system. */
  access<Result>(call: () => Result): Result {
    try {
      return call();
    } catch (error) {
      if (isTransient(error)) this.systemError ??= error;
      throw error;
    }
  }

  spend(path: string, bytes: number): void {
    const { sourceSize, sourceFiles } = this.#limits;
    if (!this.#seen.has(path)) this.#bytes += bytes;
    this.#seen.add(path);
    if (this.#bytes > sourceSize) {
      this.exceeded ??= new BuildError(
        `its source and conf come to more than ${sourceSize} bytes (limits.sourceSize)`,
        'sourceSize',
      );
    } else if (this.#seen.size > sourceFiles) {
      this.exceeded ??= new BuildError(`it has more than ${sourceFiles} files (limits.sourceFiles)`, 'sourceFiles');
    }
    if (this.exceeded) throw this.exceeded;
  }
}

/**
 * An untrusted folder. Paths are relative to it, with `/`. Links are followed here one step at a time, so that nothing
 * outside the folder is ever touched, not even to see whether it exists.
 */
export class Folder {
  readonly #root: string;
  readonly #allowance: Allowance;
  /** The SHA-256 of each file that has been read, by path. */
  readonly digests = new Map<string, string>();
  /** The last link found to lead outside, to explain a file that seems to be missing. */
  escapingLink: string | undefined;

  private constructor(root: string, allowance: Allowance) {
    this.#root = root;
    this.#allowance = allowance;
  }

  /** `path` itself may be a link. With `staysInParent`, a link that leads out of the parent folder is an error. */
  static open(path: string, allowance: Allowance, staysInParent: boolean): Folder | undefined {
    let root: string;
    allowance.recorder.note(Look.folder, path);
    try {
      root = realpathSync(path);
      if (!lstatSync(root).isDirectory()) return undefined;
    } catch (error) {
      if (isMissing(error)) return undefined;
      throw (allowance.systemError ??= error);
    }
    if (staysInParent && !root.startsWith(`${realpathSync(dirname(path))}${sep}`))
      throw new BuildError(`${path.split(sep).slice(-3).join('/')} is a link that leads out of its tenant's folder`);
    return new Folder(root, allowance);
  }

  /** Resolves the links in a path. Returns the real path and its stats, or `undefined` if it does not exist. */
  locate(path: string): { path: string; stats: Stats } | undefined {
    let rest = this.#partsOf(resolve(this.#root, path));
    let reached: string[] = [];
    let stats = lstatSync(this.#root);
    for (let links = 0; rest && links <= MAX_LINKS;) {
      const part = rest.shift();
      if (part === undefined) return { path: reached.join('/'), stats };
      const next = join(this.#root, ...reached, part);
      const found = stats.isDirectory() ? this.#look(next) : undefined;
      if (!found) return undefined;
      if (found.isSymbolicLink()) {
        links++;
        const target = this.#partsOf(resolve(next, '..', readlinkSync(next)));
        if (!target) this.escapingLink = [...reached, part].join('/');
        rest = target && [...target, ...rest];
        reached = [];
        stats = lstatSync(this.#root);
      } else {
        reached.push(part);
        stats = found;
      }
    }
    return undefined;
  }

  read(path: string): Buffer | undefined {
    const found = this.locate(path);
    if (!found?.stats.isFile()) return undefined;
    const content = this.#allowance.access(() => this.#readFile(join(this.#root, found.path)));
    this.digests.set(found.path, hash('sha256', content));
    return content;
  }

  #look(absolute: string): Stats | undefined {
    const stats = this.#allowance.access(() => lstatSync(absolute, { throwIfNoEntry: false }));
    this.#allowance.recorder.noteFile(absolute, stats);
    return stats;
  }

  #readFile(absolute: string): Buffer {
    // The file may have become a link or a pipe since it was located.
    const fd = openSync(absolute, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    try {
      const { size } = fstatSync(fd);
      this.#allowance.spend(absolute, size);
      const bytes = Buffer.alloc(size);
      return bytes.subarray(0, readSync(fd, bytes));
    } finally {
      closeSync(fd);
    }
  }

  /** The files under a path, in order, hidden ones left out. */
  *files(path = '', isWanted: (name: string) => boolean = () => true, depth = 0): Generator<string> {
    const found = this.locate(path);
    if (found?.stats.isFile()) yield path;
    if (!found?.stats.isDirectory() || depth > MAX_LINKS) return;
    this.#allowance.spend(join(this.#root, path), 0);
    const absolute = join(this.#root, found.path);
    this.#allowance.recorder.note(Look.names, absolute);
    for (const name of this.#allowance.access(() => readdirSync(absolute)).sort()) {
      if (!name.startsWith('.') && isWanted(name))
        yield* this.files(path === '' ? name : `${path}/${name}`, isWanted, depth + 1);
    }
  }

  #partsOf(absolute: string): string[] | undefined {
    const inside = relative(this.#root, absolute);
    const parts = inside === '' ? [] : inside.split(sep);
    return parts[0] === '..' || isAbsolute(inside) ? undefined : parts;
  }
}
