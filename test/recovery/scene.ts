import { expect } from 'vitest';
import { serve, slphost } from '../support/command.ts';
import { fixedPort } from '../support/peers.ts';
import { Phone, sdp } from '../support/phone.ts';

/** Until a host has written all that it has, and has this many snapshots. */
export async function untilStored(host, count) {
  const read = async () => {
    const text = await host.scrape();
    return ['snapshots', 'snapshots_waiting'].map((name) =>
      Number(new RegExp(`^slphost_${name} (\\d+)`, 'm').exec(text)[1]),
    );
  };
  await expect.poll(read).toEqual([count, 0]);
}

/** Up to the ACK. Returns the caller's 200 and the callee's INVITE, by which each can follow. */
export async function sipCall(caller, callee, more, answer) {
  caller.start('INVITE', `sip:${callee.user}`, { body: sdp('a'), ...more });
  const b = await callee.next({ method: 'INVITE' });
  callee.answer(b, 200, { body: sdp('b'), ...answer });
  const a = await caller.next({ code: 200 });
  caller.follow(a, 'ACK');
  await callee.next({ method: 'ACK' });
  return { a, b };
}

/** The party gets the host's check of a restored call, and answers it. */
export async function checked(party, code = 200, method = 'UPDATE') {
  const request = await (party instanceof Phone
    ? party.next({ method, body: '' })
    : party.next({ Type: method, Body: undefined }));
  party.answer(request, code);
  return request;
}

/** From now on the party confirms every check by itself. Resolves at the first. */
export function confirming(party) {
  return new Promise((resolve) => {
    party.onMessage = (message) =>
      (message.Type ?? message.method) === 'UPDATE' && (resolve(), party.answer(message, 200));
    party.inbox = party.inbox.filter((message) => !party.onMessage(message));
  });
}

/** A host in a process of its own, which comes back on the same root and the same SIP port. */
export async function startRestarting({ config, sip, shipped = ['b2bua'], ...contents } = {}) {
  const port = await fixedPort();
  const address = `127.0.0.1:${port}`;
  const settings = { defaultSlp: 'b2bua', ...config, sip: { udp: address, tcp: address, ...sip } };
  const scene = {
    host: await serve({ shipped, config: settings, ...contents }),
    port,
    settings,
    phone: (user, transport = 'udp') => Phone.open(user, { transport, hostPort: port, ignoresRepeats: true }),
    stored: (count) => untilStored(scene.host, count),
    command: (...words) => slphost([...words, '--root', scene.host.root.path]),

    async registered(user, transport, more) {
      const phone = await scene.phone(user, transport);
      expect(await phone.register(more)).toMatchObject({ code: 200 });
      return phone;
    },

    async kill() {
      scene.host.child.kill('SIGKILL');
      await scene.host.exited;
    },

    /** `changes` go into the configuration. */
    async start(changes) {
      if (changes) scene.host.root.configure({ ...settings, ...changes });
      return (scene.host = await serve({ root: scene.host.root }));
    },

    crash: (changes) => scene.kill().then(() => scene.start(changes)),

    async nothingLeft() {
      await scene.host.untilTablesEmpty();
      for (const name of ['sip_legs', 'tenant_call_bytes']) await scene.host.untilMetric(name, {}, 0);
    },
  };
  return scene;
}
