import { expect, test } from 'vitest';
import { startCharging } from '../charging/scene.ts';
import { startServices } from '../shipped/call-services.ts';
import { got, polite } from '../shipped/shipped.ts';
import { killRunner } from '../support/neighbours.ts';
import { finalGrant, grant } from '../support/ocs.ts';
import { call as http } from '../support/web.ts';

/** As an operator would, who has only the API. */
async function killRunnerOf(host) {
  await host.settle();
  const offered = await host.metric('calls_offered_total');
  const { runners } = await (await host.api('/runtime/v1/stack', { headers: { Accept: 'application/json' } })).json();
  process.kill(runners[0].pid, 'SIGKILL');
  await expect.poll(() => host.metric('calls_offered_total')).toBe(offered + 1);
}

async function deletePlugin(host) {
  host.root.remove('plugins/call-services');
  await host.logged(/^removed/);
  await killRunner(host);
  expect(await host.metric('plugin_instances')).toBe(0);
}

test.each([
  ['caller', ({ alice }, { a }) => alice.follow(a, 'BYE', 3)],
  ['callee', ({ bob }, { b }) => bob.follow(b, 'BYE', 1)],
])('credit goes on through two kills, and the one CDR says that the %s hung up', async (who, hangUp) => {
  const scene = await startCharging();
  const { host, call, pass, over } = scene;
  const legs = await call();
  for (const seconds of [10, 30]) {
    await pass(seconds);
    await killRunner(host);
  }
  await pass(12);
  hangUp(scene, legs);
  expect(await over('I0', 'U1 25', 'U2 25', 'T3 2')).toMatchObject({
    cause: `${who}HungUp`,
    durationSeconds: 52,
    closedBy: 'plugin',
    legs: [{ name: 'caller' }, { name: 'callee' }],
  });
});

test('a call ends when its last credit is used, though its plugin has been deleted', async () => {
  const { host, ocs, alice, bob, call, pass, over } = await startCharging();
  ocs.answers = [grant(30), finalGrant(10)];
  await call();
  await pass(1);
  await deletePlugin(host);
  await pass(33);
  expect([await got(host, alice), await got(host, bob)]).toEqual([[], []]);
  await pass(1);
  expect([await got(host, alice), await got(host, bob)]).toEqual([['BYE'], ['BYE']]);
  expect(await over('I0', 'U1 25', 'T2 10')).toMatchObject({
    cause: 'creditExhausted',
    durationSeconds: 35,
    closedBy: 'host',
  });
});

test('a call that ends while no instance runs has its CDR from the host, with the true cause', async () => {
  const { host, bob, call, pass, over } = await startCharging();
  const { b } = await call();
  await pass(3);
  await deletePlugin(host);
  await pass(4);
  bob.follow(b, 'BYE', 1);
  expect(await over('I0', 'T1 7')).toMatchObject({ cause: 'calleeHungUp', durationSeconds: 7, closedBy: 'host' });
});

test('the end of the call is notified by the next instance, as one of the same session', async () => {
  const { host, bob, dial, answers, hangsUp, over, notifications } = await startServices();
  const invite = dial();
  await answers(bob, invite);
  await expect.poll(() => notifications.length).toBe(2);
  await killRunnerOf(host);
  await hangsUp(bob, invite);
  await over('Direction CalledNumber', 'Event Answer', 'Direction Disconnected', 'Event Disconnected');
  expect(notifications[3]).toMatchObject({ ...notifications[1], eventDescription: { callEvent: 'Disconnected' } });
});

test('quiet legs are refreshed by the next instance at the time that the first had planned', async () => {
  const profiles = JSON.stringify({ '::::': { SessionRefresh: { TimerInterval: 30, RefreshPeriod: 100 } } });
  const files = { 'conf/call-services/profiles.yaml': profiles };
  const { host, alice, bob, dial, answers } = await startServices({ profile: null, files });
  await answers(bob, dial({ Expire: 9000 }));
  await host.advance(75_000);
  await killRunnerOf(host);
  await host.advance(5000);
  expect([await got(host, alice), await got(host, bob)]).toEqual([[], []]);
  await host.advance(40_000);
  await Promise.all([alice.next({ Type: 'INVITE', Body: 'answer' }), bob.next({ Type: 'INVITE', Body: 'offer' })]);
});

test('a third-party call goes on, and each party still sees one origin in its descriptions', async () => {
  const { host, over } = await startServices();
  const [a, b] = [polite(await host.connect('1@localhost')), polite(await host.connect('2@localhost'))];
  const offer = (version) => `v=0\r\no=b 5 ${version} IN IP4 b\r\ns=-\r\nm=audio 4000 RTP/AVP ${version}\r\n`;
  await http(host, 'GET /sentinel-sip?subscriber=3&cgpn=1&cdpn=2');
  const first = await a.next({ Type: 'INVITE' });
  a.answer(first, 200, { Body: 'v=0\r\n' });
  await a.next({ Type: 'ACK' });
  const second = await b.next({ Type: 'INVITE' });
  b.answer(second, 200, { Body: offer(5) });
  a.answer(await a.next({ Type: 'INVITE' }), 200, { Body: 'answer' });
  await Promise.all([a.next({ Type: 'ACK' }), b.next({ Type: 'ACK' })]);
  await killRunnerOf(host);

  b.follow(second, 'INVITE', 1, { Body: offer(6) });
  const origin = /o=.*/.exec(first.Body)[0].replace(' 1 IN', ' 3 IN');
  a.answer(await a.next({ Body: offer(6).replace(/o=.*/, origin) }), 200, { Body: 'held' });
  await b.next({ Code: 200, Body: 'held' });
  b.follow(second, 'BYE', 2);
  expect(await got(host, a)).toEqual(['BYE']);
  await over();
});
