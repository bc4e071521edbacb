import { execFileSync } from 'node:child_process';

export function processes() {
  const rows = execFileSync('ps', ['-A', '-ww', '-o', 'pid=,ppid=,state=,args='], { encoding: 'utf8' })
    .trim()
    .split('\n');
  return rows
    .map((row) => row.trim().split(/\s+/))
    .filter(([, , state]) => !state.startsWith('Z'))
    .map(([pid, parent, , ...words]) => ({ pid: Number(pid), parent: Number(parent), command: words.join(' ') }));
}

/** The ids of a process's children and theirs. With a pattern, only of those whose command matches. */
export function descendants(pid, pattern = /^/, all = processes()) {
  return all
    .filter(({ parent }) => parent === pid)
    .flatMap((child) => [...(pattern.test(child.command) ? [child.pid] : []), ...descendants(child.pid, pattern, all)]);
}
