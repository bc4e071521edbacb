import { sdp, startSip } from '../../support/phone.ts';

/** Alice, and Bob, who is registered. */
export async function start(options) {
  const scene = await startSip(options);
  const { host, got } = scene;
  const alice = await scene.phone('alice@localhost');
  const bob = await scene.registered('bob@localhost');
  return {
    ...scene,
    alice,
    bob,
    dial: (more) => alice.start('INVITE', 'sip:bob@localhost', { body: sdp('a'), ...more }),

    /** What the phone gets in that time, each with its second. */
    async watch(phone, seconds) {
      const seen = [];
      for (let now = 0.5; now <= seconds; now += 0.5) {
        await host.advance(500);
        for (const what of await got(phone)) seen.push(`${now} ${what}`);
      }
      return seen;
    },
  };
}

export const at = (what, ...seconds) => seconds.map((second) => `${second} ${what}`);
