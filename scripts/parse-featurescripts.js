// Finds the feature scripts that are printed in text files, and checks that each one parses.
import { readFileSync } from 'node:fs';
import { parseScripts } from '../dist/sandbox/guest/features/script-parser.js';

let count = 0;
for (const path of process.argv.slice(2)) {
  for (const [script] of readFileSync(path, 'utf8').matchAll(/^(?:\S+:\S*\s+)?featurescript .*?^\}/gms))
    count += parseScripts(script, path).length;
}
console.log(`${count} feature scripts parse`);
if (count === 0) process.exitCode = 1;
