import { expect, onTestFinished } from 'vitest';
import { Host } from '../../src/host.ts';
import { FakeClock } from './fake-clock.ts';
import { Party } from './party.ts';
import { Root } from './root.ts';

/** Free ports, and no pings, which a fake clock would send faster than they can be answered. */
export function testConfig(config = {}) {
  return {
    ...config,
    rtc: { listen: '127.0.0.1:0', pingInterval: '24d', ...config.rtc },
    api: { listen: '127.0.0.1:0', ...config.api },
  };
}

/** What tests do with a running host, whether it is in this process or in its own. */
export class Running {
  lines = [];
  parties = [];

  configure(config) {
    this.root.write('conf/slphost.yaml', JSON.stringify(testConfig(config)));
  }

  async connect(userid, options) {
    const party = await Party.connect(this.urls.rtc, userid, options);
    this.parties.push(party);
    return party;
  }

  async scrape() {
    return (await fetch(`${this.urls.api}/metrics`, { headers: this.scrapeHeaders })).text();
  }

  /** The sum of the series with this name, less `slphost_`, that have these labels; `undefined` if there is none. */
  async metric(name, labels = {}) {
    const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
    const lines = (await this.scrape()).split('\n').filter((line) => line.split(/[{ ]/, 1)[0] === `slphost_${name}`);
    const values = lines
      .filter((line) => wanted.every((label) => line.includes(label)))
      .map((line) => Number(line.split(' ').at(-1)));
    return values.length === 0 ? undefined : values.reduce((a, b) => a + b);
  }

  untilMetric(name, labels, value) {
    return expect.poll(() => this.metric(name, labels)).toBe(value);
  }

  /** Waits for a log line, and returns it. */
  async logged(pattern, fields = {}) {
    const find = () =>
      this.lines.find(
        (line) => pattern.test(line.msg) && Object.entries(fields).every(([key, value]) => line[key] === value),
      );
    await expect
      .poll(() => find() ?? `no line matches ${pattern} in ${this.lines.map(({ msg }) => msg).join(' | ')}`)
      .toBeTypeOf('object');
    return find();
  }

  async untilTablesEmpty() {
    for (const table of ['dialogues', 'transactions', 'sessions']) await this.untilMetric(table, {}, 0);
    await expect.poll(async () => (await this.metric('tasks')) ?? 0).toBe(0);
    await this.untilMetric('tenant_sessions', {}, 0);
  }
}

/** A real host in this process, with real runners, on a fake clock unless `clock` is given. The caller closes it. */
export async function openHost({ config = {}, clock = new FakeClock(), root, resolver, ...contents } = {}) {
  const running = new Running();
  running.root = root ?? new Root(contents);
  running.clock = clock;
  running.configure(config);
  const output = { write: (line) => running.lines.push(JSON.parse(line)) };
  const host = await Host.start({ root: running.root.path, output, clock, resolver });
  await host.ready;
  return Object.assign(running, {
    host,
    urls: host.urls,
    /** Saves a plugin, and waits until it is live. */
    async deploy(name, source, file = `plugins/${name}/index.ts`) {
      const loads = () =>
        running.lines.filter((line) => line.msg === 'loaded' && line.slp === name.split('/').at(-1)).length;
      const before = loads();
      running.root.write(file, source);
      await expect.poll(loads).toBeGreaterThan(before);
    },
    /** As SIGHUP does. Resolves to whether the configuration was taken. */
    reload(next) {
      running.configure(next);
      return host.reload();
    },
    /** Cuts a party's connection, and waits until the host has noticed. */
    async disconnect(party) {
      const before = await running.metric('connections');
      party.ws.terminate();
      await running.untilMetric('connections', {}, before - 1);
    },
    async close() {
      for (const party of running.parties) party.ws.terminate();
      await host.close({ now: true });
      running.root.remove();
    },
  });
}

/** A host for one test. */
export async function startHost(options) {
  const host = await openHost(options);
  onTestFinished(() => host.close());
  return host;
}
