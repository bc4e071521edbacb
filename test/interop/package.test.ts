/** The package as users get it. This needs the npm registry, and the default ports. */
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { PROJECT, Root } from '../support/root.ts';

const MINUTES = 60_000;
const scratch = new Root();
const page = (name) => readFileSync(join(PROJECT, 'docs', name), 'utf8');
const blocks = (text, language) =>
  [...text.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'gms'))].map(([, block]) => block);

/** Nothing of this checkout's, and none of the settings that `npm run` passes down. */
const ENV = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(npm_|VITEST|NODE_ENV)/.test(name)));
const PATH = process.env.PATH.split(':').filter((folder) => !folder.includes('node_modules'));
const nodes = { 24: dirname(realpathSync(process.execPath)) };
let tarball;

/** Runs a script in a process group of its own, which is ended with the test. */
async function bash(script, folder, ...paths) {
  mkdirSync(scratch.at(folder), { recursive: true });
  const env = { ...ENV, PATH: [...paths, ...PATH].join(':') };
  const child = spawn('bash', ['-ec', `exec 2>&1\n${script}`], { cwd: scratch.at(folder), env, detached: true });
  let output = '';
  child.stdout.on('data', (text) => (output += text));
  const closed = once(child, 'close');
  const [code] = await once(child, 'exit');
  try {
    process.kill(-child.pid, 'SIGKILL');
  } catch {
    // It has left nothing running.
  }
  await closed;
  expect(code, output).toBe(0);
  return output;
}

const UNTIL_READY = 'for n in $(seq 300); do curl -sf http://127.0.0.1:2539/readyz && break; sleep 0.1; done';

beforeAll(async () => {
  // The files as they are now, committed or not.
  const files = execFileSync('git', ['ls-files', '-co', '--exclude-standard'], { cwd: PROJECT, encoding: 'utf8' });
  for (const path of files.trim().split('\n')) cpSync(join(PROJECT, path), scratch.at(`repository/${path}`));
  await bash(
    'git init -q && git add -A && git -c user.name=test -c user.email=test@localhost commit -qm all',
    'repository',
  );
  tarball = scratch.at((await bash(`npm pack --silent ${PROJECT}`, '.', nodes[24])).trim().split('\n').at(-1));
  await bash('echo {} > package.json && npm install node@20', 'node20');
  nodes[20] = scratch.at('node20/node_modules/node/bin');
}, 5 * MINUTES);
afterAll(() => scratch.remove(), MINUTES);

describe.each([20, 24])('under Node %i', { timeout: 10 * MINUTES }, (major) => {
  test.each(['a tarball', 'a git URL'])('installed from %s, it answers a call', async (source) => {
    const folder = `${major}-${source.split(' ')[1]}`;
    const spec = source === 'a tarball' ? tarball : `git+file://${scratch.at('repository')}`;
    onTestFinished(() => scratch.remove(folder));
    scratch.write(`${folder}/call.mjs`, blocks(page('client.md'), 'js')[0]);
    const output = await bash(
      `node --version; npm install --prefix . ${spec}
      slphost() { node node_modules/.bin/slphost "$@"; }
      slphost init && slphost serve &
      ${UNTIL_READY}
      node call.mjs`,
      folder,
      nodes[major],
    );
    expect(output).toMatch(new RegExp(`^v${major}\\..*200 hello\nbob's SDP\n`, 's'));
  });

  test('installed with -g, it answers a call, and the tutorial goes as it says', async () => {
    const prefix = scratch.at(`${major}-global`);
    const paths = [nodes[major], `${prefix}/bin`];
    await bash(`npm install -g --prefix ${prefix} ${tarball}`, '.', ...paths);
    scratch.write(`${major}-tutorial/call.mjs`, blocks(page('client.md'), 'js')[0]);
    const [first, ...others] = blocks(page('tutorial.md'), 'sh');
    const output = await bash(
      [first, UNTIL_READY, 'node call.mjs', ...others, 'wait'].join('\n'),
      `${major}-tutorial`,
      ...paths,
    );

    let rest = output;
    for (const line of ["bob's SDP", 'pass 1', ...blocks(page('tutorial.md'), 'text').join('').trim().split('\n')]) {
      const shown = line.trim().replace(/^\d\.\d{3} /, '');
      expect(rest).toContain(shown);
      rest = rest.slice(rest.indexOf(shown) + shown.length);
    }
    expect(rest).toContain('"msg":"stopped"');
  });
});

test('systemd accepts the unit', async () => {
  expect(await bash(`systemd-analyze verify ${join(PROJECT, 'deploy/slphost.service')}`, '.')).not.toContain('slphost');
});
