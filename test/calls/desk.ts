import { sdp, startSip, tagIn } from '../support/phone.ts';

/** A description that says whose it is, by its port. */
export const PORTS = { alice: 4000, bob: 5000, carol: 6000, dave: 7000 };
export const mediaOf = (name, version = 1) => sdp(name, version).replace('4000', PORTS[name]);
export const leadsTo = (name) => new RegExp(`m=audio ${PORTS[name]} `);
export const nameOf = ({ user }) => user.split('@')[0];

/** The value of `Replaces` for the dialogue of a phone's 200, or of the INVITE that it has answered. */
export const replacesOf = (phone, known) =>
  `${known['Call-ID']};to-tag=${tagIn(known.code ? known.To : known.From)};from-tag=${phone.tag}`;

/** Three registered phones. */
export async function startDesks(options) {
  const scene = await startSip(options);
  const [alice, bob, carol] = await Promise.all(
    ['alice', 'bob', 'carol'].map((name) => scene.registered(`${name}@localhost`)),
  );
  return { ...scene, ...keys, alice, bob, carol };
}

/** What a person does at a phone, step by step. */
export const keys = {
  async connect(caller, callee, uri = `sip:${callee.user}`) {
    caller.start('INVITE', uri, { body: mediaOf(nameOf(caller)) });
    const b = await callee.next({ method: 'INVITE' });
    callee.answer(b, 200, { body: mediaOf(nameOf(callee)) });
    const a = await caller.next({ code: 200 });
    caller.follow(a, 'ACK');
    await callee.next({ method: 'ACK' });
    return { a, b };
  },

  async refer(phone, known, target, more) {
    phone.follow(known, 'REFER', { 'Refer-To': `<${target}>`, ...more });
    await phone.next({ code: 202 });
    await keys.hears(phone, 100);
  },

  /** The next NOTIFY of a transfer. */
  async hears(phone, code) {
    const notify = await phone.next({
      method: 'NOTIFY',
      Event: /^refer;id=\d+$/,
      'Content-Type': /^message\/sipfrag/,
      'Subscription-State': code < 200 ? /^active;expires=/ : 'terminated;reason=noresource',
      body: new RegExp(`^SIP/2.0 ${code} `),
    });
    phone.answer(notify, 200);
  },

  async picksUp(phone, wanted) {
    const invite = await phone.next({ method: 'INVITE', ...wanted });
    phone.answer(invite, 200, { body: mediaOf(nameOf(phone)) });
    await phone.next({ method: 'ACK' });
    return invite;
  },

  /** The phone's one re-INVITE, which turns its media to another party. */
  turnsTo: (phone, name) => keys.picksUp(phone, { body: leadsTo(name) }),

  async hangsUp(phone, known, ...others) {
    phone.follow(known, 'BYE');
    await phone.next({ code: 200 });
    for (const other of others) await keys.isHungUpOn(other);
  },

  async isHungUpOn(phone, wanted) {
    phone.answer(await phone.next({ method: 'BYE', ...wanted }), 200);
  },
};
