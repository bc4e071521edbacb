import { defineConfig } from 'vitest/config';

const common = {
  // Some tests make an isolate in their own process.
  execArgv: ['--no-node-snapshot'],
  setupFiles: ['test/support/patterns.ts'],
  // Generous: no test measures speed, and each waits for a condition rather than for a time.
  testTimeout: 60_000,
  hookTimeout: 60_000,
  expect: { poll: { timeout: Number(process.env.WAIT_MS ?? 20_000), interval: 10 } },
};

export default defineConfig({
  test: {
    globalSetup: 'test/support/build.ts',
    projects: [
      { test: { ...common, name: 'main', include: ['test/**/*.test.ts'], exclude: ['test/interop/**'] } },
      { test: { ...common, name: 'interop', fileParallelism: false, include: ['test/interop/**/*.test.ts'] } },
    ],
  },
});
