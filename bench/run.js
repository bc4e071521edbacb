// npm run bench [-- --rounds N] [measure…]
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { median } from './load.js';
import { MEASURES } from './measures.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string', default: '3' } },
});
const names = positionals.length > 0 ? positionals : Object.keys(MEASURES);
if (!(Number(values.rounds) >= 1) || names.some((name) => !Object.hasOwn(MEASURES, name))) {
  console.error(`usage: npm run bench -- [--rounds N] [${Object.keys(MEASURES).join(' | ')}]…`);
  process.exit(2);
}

const shown = (value) => Number(value.toPrecision(3)).toLocaleString('en');

console.log(
  `${cpus().length} × ${cpus()[0].model}, Node ${process.versions.node}; medians of ${values.rounds}, and their range`,
);
for (const name of names) {
  const [title, measure] = MEASURES[name];
  const rounds = [];
  console.log(`\n${name}: ${title}`);
  try {
    while (rounds.length < Number(values.rounds)) rounds.push(await measure());
  } catch (error) {
    console.log(`  failed: ${error.message}`);
    process.exitCode = 1;
  }
  for (const figure of Object.keys(rounds[0] ?? {})) {
    const all = rounds.map((round) => round[figure]);
    console.log(
      `  ${figure.padEnd(20)}${shown(median(all)).padStart(8)}   ${shown(Math.min(...all))} to ${shown(Math.max(...all))}`,
    );
  }
}
process.exit();
