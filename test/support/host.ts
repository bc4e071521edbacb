/** `slphost/testing`, with what only the host's own tests need: plugins that are broken, and a look inside. */
import { expect, onTestFinished } from 'vitest';
import { HostFixture } from '../../src/sdk/testing/host-fixture.ts';
import { TestHost } from '../../src/sdk/testing/test-host.ts';
import { Egress } from '../../src/services/fetch/egress.ts';
import { Root } from './root.ts';

export const PATIENCE_MS = Number(process.env.WAIT_MS ?? 20_000);

/** Adds waits on its metrics to a host, whether it is in this process or in its own. */
export const watched = (Base) =>
  class extends Base {
    patienceMs = PATIENCE_MS;

    async scrape() {
      return (await this.api('/metrics')).text();
    }

    untilMetric(name, labels, value) {
      return expect.poll(() => this.metric(name, labels)).toBe(value);
    }

    async untilTablesEmpty() {
      for (const table of ['dialogues', 'transactions', 'sessions', 'tenant_sessions'])
        await this.untilMetric(table, {}, 0);
      await expect.poll(async () => (await this.metric('tasks')) ?? 0).toBe(0);
    }
  };

class Inspected extends watched(TestHost) {
  get host() {
    return this.fixture.host;
  }

  /** Its `advance` waits for nothing, and so can be used under load. */
  get clock() {
    return this.fixture.clock;
  }

  deploy(name, source, file = `plugins/${name}/index.ts`) {
    return this.save(file, source);
  }

  /** As SIGHUP does. Resolves to whether the configuration was taken. */
  reload(config) {
    this.root.configure(config);
    return this.fixture.reload();
  }

  /** Cuts a party's connection, and waits until the host has noticed. */
  async disconnect(party) {
    const before = await this.metric('connections');
    party.ws.terminate();
    await this.untilMetric('connections', {}, before - 1);
  }

  /** Stops it, and starts another on the same root. */
  async restart(config) {
    await this.fixture.close();
    this.fixture.close = () => {};
    return startHost({ root: this.root, config });
  }
}

/** The caller closes it. */
export async function openHost({ config, clock, resolver, root, ...contents } = {}) {
  const host = new Inspected(root ?? new Root(contents));
  const parts = { ...(clock && { clock }), ...(resolver && { httpDispatcher: new Egress(resolver) }) };
  host.root.configure(config);
  await host.open((options) => HostFixture.open(options, parts));
  return host;
}

/** A host for one test. */
export async function startHost(options) {
  const host = await openHost(options);
  onTestFinished(() => host.close());
  return host;
}
