import { execSync } from 'node:child_process';

/** Runners, build threads and the command start from dist/, so it must be as new as the source. */
export default function setup() {
  execSync('npm run --silent build', { stdio: 'inherit' });
}
