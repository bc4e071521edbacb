// npm run soak [-- --seconds N]: calls, chat, disconnects, reloads and runner kills, all at once and for long.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { PROJECT, startHost } from './processes.js';
import { chatter, pair, tally } from './soak-users.js';

const RELOAD_MS = 700;
const KILL_MS = 15_000;
/** By so much the last third's least may exceed the second's. The first is for warming up. */
const GROWTH = { process_resident_memory_bytes: 48 * 2 ** 20, nodejs_heap_size_used_bytes: 24 * 2 ** 20 };
const PLUGINS = ['echo', 'b2bua', 'chatroom', 'call-services'];
const TABLES = [
  'dialogues',
  'transactions',
  'sessions',
  'tasks',
  'calls',
  'tenant_call_bytes',
  'away_users',
  'tenant_users',
];
/** The bytes are those of the timer with which `chatroom` sweeps its rooms. */
const AT_REST = {
  ...Object.fromEntries(TABLES.map((name) => [name, 0])),
  tenant_buffer_bytes: 256,
  plugin_versions: PLUGINS.length,
};

const seconds = Number(parseArgs({ options: { seconds: { type: 'string', default: '600' } } }).values.seconds);
if (!(seconds >= 30)) throw new RangeError('--seconds must be 30 or more');
const files = { 'conf/call-services/profiles.yaml': '"::::": { DetermineCharging: {} }' };
const host = await startHost({ plugins: PLUGINS, config: { jsip: { reconnectGrace: '3s' } }, files });
const end = performance.now() + seconds * 1000;
const isOver = () => performance.now() > end;
const samples = [];

async function scrape() {
  const lines = (await (await fetch(`${host.api}/metrics`)).text())
    .split('\n')
    .map((line) => /^(\w+).* (\S+)$/.exec(line) ?? []);
  return (name) =>
    lines.reduce((sum, [, each, value]) => (each === name ? (sum ?? 0) + Number(value) : sum), undefined);
}

async function every(ms, action) {
  for (let round = 0; await sleep(ms, true), !isOver(); round++) await action(round);
}

function reload(round) {
  const name = PLUGINS[round % PLUGINS.length];
  const source = readFileSync(join(PROJECT, 'plugins', name, 'index.ts'), 'utf8');
  host.write(`plugins/${name}/index.ts`, `${source}export const edit = ${round};\n`);
}

function killRunners() {
  for (const pid of host.pids.filter((each) =>
    readFileSync(`/proc/${each}/cmdline`, 'utf8').includes('runner/main.js'),
  )) {
    process.kill(pid, 'SIGKILL');
    tally.count('runner kills');
  }
}

await Promise.all([
  ...Array.from({ length: 40 }, (_, index) => pair(host.rtc, index, isOver)),
  ...Array.from({ length: 10 }, (_, index) => chatter(host.rtc, index, isOver)),
  every(RELOAD_MS, reload),
  every(KILL_MS, killRunners),
  every(1000, async () => samples.push(await scrape())),
]);

let last = await scrape();
const left = () => Object.keys(AT_REST).filter((name) => last(`slphost_${name}`) !== AT_REST[name]);
for (let tries = 0; tries < 30 && left().length > 0; tries++) last = await sleep(500).then(scrape);
for (const name of left()) tally.fail(`slphost_${name} is ${last(`slphost_${name}`)} at the end`);
tally.counts.reloads = last('slphost_plugin_reloads_total');
if (!(tally.counts.reloads >= seconds * (500 / 600)))
  tally.fail(`only ${tally.counts.reloads} reloads have taken place`);
for (const [name, allowed] of Object.entries(GROWTH)) {
  const third = (index) => samples.slice((samples.length * index) / 3, (samples.length * (index + 1)) / 3);
  const least = [0, 1, 2].map((index) => Math.min(...third(index).map((sample) => sample(name))));
  console.log(`${name}, the least of each third: ${least.map((bytes) => Math.round(bytes / 2 ** 20)).join(', ')} MiB`);
  if (!(least[2] - least[1] <= allowed)) tally.fail(`${name} keeps growing`);
}
console.log(tally.counts);
console.log(tally.failures.length === 0 ? 'the soak has passed' : `FAILED:\n${tally.failures.slice(0, 20).join('\n')}`);
process.exit(tally.failures.length === 0 ? 0 : 1);
