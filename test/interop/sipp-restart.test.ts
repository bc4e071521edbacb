import { expect, test } from 'vitest';
import { startRestarting } from '../recovery/scene.ts';
import { sippFor, steps } from '../support/sipp.ts';

const CALLS = 2000;
const HOLD_MS = 25_000;
const { invite, hears, ack, pause, bye, invited, answers, acked, hungUpOn } = steps;

test(
  'SIPp holds 2,000 calls through a kill -9 and a restart, and then ends them all',
  { timeout: 120_000 },
  async () => {
    const scene = await startRestarting();
    const sipp = sippFor({ root: scene.host.root, ports: { udp: scene.port } });
    // With -aa SIPp answers the UPDATE by which the host checks each restored call.
    const options = { calls: CALLS, words: ['-aa', '-r', 400] };
    const callee = await sipp.callee('bob', [invited(), answers, acked, hungUpOn], options);
    const caller = await sipp.caller('bob', [invite, hears(200), ack, pause(HOLD_MS), bye], options);
    await scene.stored(CALLS + 1);
    await scene.crash();
    expect(await scene.host.logged(/^restored/)).toMatchObject({ calls: CALLS, registrations: 1 });
    await Promise.all([caller.passed(), callee.passed()]);
    expect(await scene.host.metric('messages_total', { direction: 'in', method: 'UPDATE', class: '2xx' })).toBe(
      2 * CALLS,
    );
    expect(await scene.host.metric('restored_calls_unconfirmed_total')).toBe(0);
    await scene.nothingLeft();
  },
);
