/** The process that holds the stage for a test that runs under another Node than 24. */
import { connectCalls } from './rpc.ts';
import type { StageOptions, StubbedResponse } from './stage-contract.ts';
import { Stage } from './stage.ts';

let stage: Stage;

const call = connectCalls(process, {
  async open({ root, stubsFetch }: { root: string; stubsFetch: boolean }) {
    const fetch: StageOptions['fetch'] = (request) => call<StubbedResponse>('fetch', request);
    const log = (line: string): void => void call('log', line).catch(() => undefined);
    stage = await Stage.open({ root, log, fetch: stubsFetch ? fetch : undefined });
    return stage.urls;
  },
  settle: () => stage.settle(),
  step: (ms: number) => stage.step(ms),
  reload: () => stage.reload(),
  close: () => stage.close(),
});

process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
