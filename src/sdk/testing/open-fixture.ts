import { fork } from 'node:child_process';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../../sandbox/platform/built.ts';
import { IS_RIGHT_NODE, packagedNode } from '../../base/packaged-node.ts';
import type { FixtureOptions, OpenFixture } from './fixture-contract.ts';
import { connectCalls } from './rpc.ts';

export async function openFixture(options: FixtureOptions): Promise<OpenFixture> {
  return IS_RIGHT_NODE ? (await import('./host-fixture.ts')).HostFixture.open(options) : forkFixture(options);
}

export async function forkFixture({ root, log, fetch }: FixtureOptions): Promise<OpenFixture> {
  const child = fork(join(PACKAGE_ROOT, 'dist/src/sdk/testing/fixture-process.js'), {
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
