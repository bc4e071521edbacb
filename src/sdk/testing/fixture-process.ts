/** The process that holds the host fixture, for a test that runs under a Node other than 24. */
import type { FixtureOptions, StubbedResponse } from './fixture-contract.ts';
import { HostFixture } from './host-fixture.ts';
import { connectCalls } from './rpc.ts';

let fixture: HostFixture;

const call = connectCalls(process, {
  async open({ root, stubsFetch }: { root: string; stubsFetch: boolean }) {
    const fetch: FixtureOptions['fetch'] = (request) => call<StubbedResponse>('fetch', request);
    const log = (line: string): void => void call('log', line).catch(() => undefined);
    fixture = await HostFixture.open({ root, log, fetch: stubsFetch ? fetch : undefined });
    return fixture.urls;
  },
  settle: () => fixture.settle(),
  step: (ms: number) => fixture.step(ms),
  reload: () => fixture.reload(),
  close: () => fixture.close(),
});

process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
