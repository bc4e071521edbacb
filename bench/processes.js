// The servers that are measured, and what they take of the machine. Linux only.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';

export const PROJECT = join(import.meta.dirname, '..');

const running = new Set();
process.on('exit', () => running.forEach((each) => each.kill()));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

function family(pid) {
  const threads = readdirSync(`/proc/${pid}/task`);
  const children = threads.flatMap(
    (id) => readFileSync(`/proc/${pid}/task/${id}/children`, 'utf8').match(/\d+/g) ?? [],
  );
  return [Number(pid), ...children.flatMap(family)];
}

/** The numbers of the cores on which a process may run. */
export function coresOf(pid) {
  const [, list] = /^Cpus_allowed_list:\s*(.*)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'));
  return list.split(',').flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, index) => first + index);
  });
}

export function confine(pids, cores) {
  for (const pid of pids) execFileSync('taskset', ['--all-tasks', '--pid', '--cpu-list', cores.join(), String(pid)]);
}

/** A program in a folder of its own. It, its children and the folder end with this process at the latest. */
export class Program {
  folder = mkdtempSync(join(tmpdir(), 'slphost-bench-'));

  write(path, text) {
    mkdirSync(dirname(join(this.folder, path)), { recursive: true });
    writeFileSync(join(this.folder, path), text);
    return this;
  }

  start(command, words) {
    this.child = spawn(command, words.map(String), {
      cwd: this.folder,
      detached: true,
      stdio: ['ignore', 'pipe', 'ignore'],
    });
    this.lines = createInterface(this.child.stdout);
    this.exited = once(this.child, 'exit').then(([code]) => code);
    running.add(this);
    return this;
  }

  get pids() {
    return family(this.child.pid);
  }

  /** Of all its processes together. */
  usage() {
    const stats = this.pids.map((pid) =>
      readFileSync(`/proc/${pid}/stat`, 'utf8').replace(/.*\) /s, '').split(' ').map(Number),
    );
    const sum = (read) => stats.reduce((total, fields) => total + read(fields), 0);
    return { cpuUs: sum((fields) => fields[11] + fields[12]) * 10_000, kib: sum((fields) => fields[21]) * 4 };
  }

  /** Resolves to the next line of its log whose `msg` matches. */
  logged(pattern) {
    return new Promise((resolve, reject) => {
      const read = (text) => {
        const line = JSON.parse(text);
        if (!pattern.test(line.msg)) return;
        this.lines.off('line', read).off('close', closed);
        resolve(line);
      };
      const closed = () => reject(new Error(`the server has ended before it logged ${pattern}`));
      this.lines.on('line', read).on('close', closed);
    });
  }

  kill() {
    if (!running.delete(this)) return;
    if (this.child.pid && this.child.exitCode === null && this.child.signalCode === null)
      process.kill(-this.child.pid, 'SIGKILL');
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
  }
}

export async function startFloor() {
  const floor = new Program().start(process.execPath, [join(PROJECT, 'bench/floor.js')]);
  return Object.assign(floor, await floor.logged(/^ready$/));
}

/** `plugins` are among those that ship, each as `echo` or under another path as `{ '@acme/one': 'echo' }`. */
export async function startHost({ plugins = ['echo', 'b2bua'], config, files = {} } = {}) {
  const host = new Program();
  const places = Array.isArray(plugins) ? plugins.map((name) => [name, name]) : Object.entries(plugins);
  for (const [place, name] of places)
    cpSync(join(PROJECT, 'plugins', name), join(host.folder, 'plugins', place), { recursive: true });
  for (const [path, text] of Object.entries(files)) host.write(path, text);
  host.write(
    'conf/slphost.yaml',
    JSON.stringify({ rtc: { listen: '127.0.0.1:0' }, api: { listen: '127.0.0.1:0' }, ...config }),
  );
  return serve(host);
}

/** Starts a host on the program's folder. */
export async function serve(host) {
  const startedAt = performance.now();
  host.start(process.execPath, [join(PROJECT, 'bin/slphost.js'), 'serve']);
  const { rtc, api, sip } = await host.logged(/^ready$/);
  return Object.assign(host, { rtc, api, sip, readyMs: performance.now() - startedAt });
}

/** Gives the server to `use`, and then stops it. */
export async function using(starting, use) {
  const server = await starting;
  try {
    return await use(server);
  } finally {
    server.kill();
  }
}
