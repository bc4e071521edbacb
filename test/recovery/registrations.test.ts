/** Registrations and subscriptions through a restart. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { sdp } from '../support/phone.ts';
import { sipCall, startRestarting } from './scene.ts';

const versionIn = ({ body }) => Number(/<dialog-info[^>]* version="(\d+)"/.exec(body)[1]);

async function notified(phone, wanted) {
  const notify = await phone.next({ method: 'NOTIFY', ...wanted });
  phone.answer(notify, 200);
  return notify;
}

test('a phone can be called at once, unless it has unregistered or its time is over', async () => {
  const scene = await startRestarting();
  const [bob, gone] = [await scene.registered('bob@localhost'), await scene.registered('gone@localhost')];
  await scene.stored(2);
  await gone.register({ Expires: 0 });
  await scene.stored(1);
  await scene.registered('brief@localhost', 'udp', { Expires: 1 });
  await scene.crash();
  await scene.host.untilMetric('sip_contacts', {}, 1);
  await sipCall(await scene.phone('alice@localhost'), bob);
});

test('a registration ends with a change of its password, which is not stored', async () => {
  const users = { 'alice@localhost': 'first secret', 'bob@localhost': 'other secret' };
  const scene = await startRestarting({ sip: { users } });
  for (const [user, password] of Object.entries(users)) await scene.registered(user, 'udp', { password });
  await scene.stored(2);
  await scene.kill();
  expect(readFileSync(scene.host.root.at('data/calls.sqlite-wal'), 'latin1')).toMatch(
    /^(?!.*secret).*alice@localhost/s,
  );
  await scene.start({ sip: { ...scene.settings.sip, users: { ...users, 'alice@localhost': 'changed' } } });
  const listed = await (await scene.host.api('/slphost/v1/tenants/default/registrations')).json();
  expect(listed).toMatchObject([{ userid: 'bob@localhost' }]);
});

test.for(['kill -9', 'stop --keep-calls'])(
  'a busy lamp goes on in its dialogue after %s, with rising versions',
  async (how) => {
    const scene = await startRestarting();
    const [watcher, bob] = [await scene.phone('watcher@localhost'), await scene.registered('bob@localhost')];
    watcher.start('SUBSCRIBE', 'sip:bob@localhost', { Event: 'dialog', Expires: 600 });
    const accepted = await watcher.next({ code: 200 });
    const first = await notified(watcher);
    await scene.stored(2);
    if (how === 'kill -9') await scene.kill();
    else await scene.command('stop', '--keep-calls');
    await scene.start();

    const again = await notified(watcher, {
      'Call-ID': first['Call-ID'],
      From: first.From,
      'Subscription-State': /^active;expires=5\d\d/,
    });
    expect(versionIn(again)).toBeGreaterThan(versionIn(first));
    expect(parseInt(again.CSeq)).toBeGreaterThan(parseInt(first.CSeq));
    (await scene.phone('alice@localhost')).start('INVITE', 'sip:bob@localhost', { body: sdp('a') });
    bob.answer(await bob.next({ method: 'INVITE' }), 180);
    await notified(watcher, { body: /<state>early/ });
    watcher.follow(accepted, 'SUBSCRIBE', { Event: 'dialog', Expires: 0 });
    await scene.host.untilMetric('tenant_subscriptions', {}, 0);
  },
);

const NOTIFIER = `import { onSubscribe } from 'slphost/calls';
export const getInstance = (task) => onSubscribe(task, 'mood', (subscription) => subscription.notify({ body: 'STATE' }));`;

test("a plugin's subscription is given to its next instance, whose refusal tells the watcher", async () => {
  const scene = await startRestarting({ plugins: { mood: NOTIFIER.replace('STATE', 'calm') } });
  let watcher = await scene.host.connect('watcher@x');
  const { DialogueID } = watcher.start('SUBSCRIBE', 'mood', { Event: 'mood', Expire: 600 });
  await watcher.next({ Code: 200 });
  watcher.answer(await watcher.next({ Type: 'NOTIFY', Body: 'calm' }), 200);
  const restartWith = async (source) => {
    await scene.stored(1);
    await scene.kill();
    scene.host.root.write('plugins/mood/index.ts', source);
    watcher = await (await scene.start()).connect(watcher.id);
  };
  await restartWith(NOTIFIER.replace('STATE', 'awake'));
  watcher.answer(await watcher.next({ Type: 'NOTIFY', DialogueID, Body: 'awake' }), 200);
  await restartWith(NOTIFIER.replace("subscription.notify({ body: 'STATE' })", 'subscription.refuse()'));
  watcher.answer(
    await watcher.next({ Type: 'NOTIFY', DialogueID, 'Subscription-State': 'terminated;reason=deactivated' }),
    200,
  );
  await scene.nothingLeft();
});

test('a subscription that b2bua relays is made again at its notifier, unseen by the watcher', async () => {
  const scene = await startRestarting();
  const [watcher, mailbox] = [await scene.phone('watcher@localhost'), await scene.registered('mailbox@localhost')];
  const serveOne = async (body) => {
    const subscribe = await mailbox.next({ method: 'SUBSCRIBE', Event: 'message-summary' });
    mailbox.answer(subscribe, 200, { Expires: 500 });
    mailbox.follow(subscribe, 'NOTIFY', {
      Event: 'message-summary',
      'Subscription-State': 'active;expires=500',
      'Content-Type': 'text/plain',
      body,
    });
  };
  const { 'Call-ID': callId } = watcher.start('SUBSCRIBE', 'sip:mailbox@localhost', {
    Event: 'message-summary',
    Expires: 600,
  });
  await serveOne('one');
  await watcher.next({ code: 200 });
  await notified(watcher, { body: 'one' });
  await mailbox.next({ code: 200 });
  await scene.stored(2);
  await scene.crash();
  await serveOne('two');
  await notified(watcher, { 'Call-ID': callId, body: 'two' });
  await mailbox.next({ code: 200 });
});
