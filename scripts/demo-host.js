import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Host } from '../dist/src/host.js';

/** A host with the shipped plugins, on free ports and a temporary root. `onLine` gets each line of its log. */
export async function startDemoHost(onLine) {
  const root = mkdtempSync(join(tmpdir(), 'slphost-demo-'));
  const write = (path, values) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), JSON.stringify(values));
  };
  const configure = (more) =>
    write('conf/slphost.yaml', { rtc: { listen: '127.0.0.1:0' }, api: { listen: '127.0.0.1:0' }, ...more });
  configure();
  symlinkSync(join(import.meta.dirname, '../plugins'), join(root, 'plugins'));
  const host = await Host.start({ root, output: { write: (line) => onLine(JSON.parse(line)) } });
  await host.ready;
  return {
    urls: host.urls,
    write,
    reload: (more) => (configure(more), host.reload()),
    close: () => host.close().then(() => rmSync(root, { recursive: true })),
  };
}
