/** `SEED` and `KILLS` choose another run. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { cdrsOf, PROFILES, profiles } from '../charging/scene.ts';
import { diameterConfig, grant, startOcs } from '../support/ocs.ts';
import { startRestarting } from '../recovery/scene.ts';
import { expectBooksToAgree, expectNoneLost, seeded, startTalkers } from '../recovery/talkers.ts';

const SEED = Number(process.env.SEED ?? 1);
const KILLS = Number(process.env.KILLS ?? 6);

test(
  "a host that is killed at any moment of a call's life loses no established call, and bills each once",
  { timeout: 60_000 + KILLS * 15_000 },
  async () => {
    const random = seeded(SEED);
    const ocs = await startOcs();
    ocs.answers = Array.from({ length: 50_000 }).fill(grant(2));
    const scene = await startRestarting({
      shipped: ['call-services', 'b2bua'],
      files: { [PROFILES]: profiles() },
      config: { diameter: diameterConfig([ocs]) },
    });
    const talkers = await startTalkers(4, () => scene.host.urls.rtc, seeded(SEED + 1));
    onTestFinished(talkers.stop);
    const kills = [];
    talkers.run(60, 6000);
    while (kills.length < KILLS) {
      // Every other kill may come before the last restore has been confirmed.
      await sleep(kills.length % 2 ? random() * 300 : 2000 + random() * 2000);
      kills.push(Date.now());
      await scene.crash();
    }
    await talkers.finish();
    await scene.host.untilMetric('sessions', {}, 0);
    await scene.command('stop');

    const outlived = expectNoneLost(talkers.calls, kills);
    expectBooksToAgree(talkers.calls, cdrsOf(scene.host), ocs.requests);
    expect(outlived).toBeGreaterThan(KILLS);
    console.log({ kills: KILLS, calls: talkers.calls.length, outlived, cdrs: cdrsOf(scene.host).length });
  },
);
