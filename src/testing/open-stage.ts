import { fork } from 'node:child_process';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../sandbox/built.ts';
import { IS_RIGHT_NODE, packagedNode } from '../packaged-node.ts';
import { connectCalls } from './rpc.ts';
import type { OpenStage, StageOptions } from './stage-contract.ts';

export async function openStage(options: StageOptions): Promise<OpenStage> {
  return IS_RIGHT_NODE ? (await import('./stage.ts')).Stage.open(options) : forkStage(options);
}

export async function forkStage({ root, log, fetch }: StageOptions): Promise<OpenStage> {
  const child = fork(join(PACKAGE_ROOT, 'dist/src/testing/stage-process.js'), {
    execPath: packagedNode(),
    execArgv: [],
    serialization: 'advanced',
  });
  const call = connectCalls(child, { log, ...(fetch && { fetch }) });
  try {
    return {
      urls: await call('open', { root, stubsFetch: fetch !== undefined }),
      settle: () => call('settle'),
      step: (ms) => call('step', ms),
      reload: () => call('reload'),
      close: () => call<undefined>('close').finally(() => child.kill('SIGKILL')),
    };
  } catch (error) {
    child.kill('SIGKILL');
    throw error;
  }
}
