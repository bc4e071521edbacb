import { expect, onTestFinished } from 'vitest';
import { webServer } from '../support/web.ts';
import { got, polite, startShipped } from './shipped.ts';

export const CONTINUE = { actionToPerform: 'Continue' };
export const route = (routingAddress) => ({ actionToPerform: 'Route', routingAddress });

/**
 * `call-services` with a real Call Notification server. `directions` has its answer for each event, or a function that
 * writes one. `profile` lies over the profile for all sessions; `null` means that there is none.
 */
export async function startServices({ directions = {}, profile = {}, files, config } = {}) {
  const notifications = [];
  const web = await webServer((request, response) => {
    const body = JSON.parse(request.body);
    const {
      notificationType: type,
      eventDescription: { callEvent },
    } = body;
    expect(request.url).toBe(`/cn/${type.toLowerCase()}/notification`);
    notifications.push(body);
    const answer = type === 'CallEvent' ? directions.event : (directions[callEvent] ?? CONTINUE);
    if (typeof answer === 'function') answer(response);
    else response.writeHead(answer ? 200 : 204, { 'Content-Type': 'application/json' }).end(JSON.stringify(answer));
  });
  const profiles = profile && {
    '::::': {
      SipPlayAnnouncement: { MrfUri: 'annc@localhost', Announcements: { 15: 'file:///15.wav' } },
      ...profile,
      RestSendCallNotification: { DestinationUrl: `${web.origin}/cn`, ...profile.RestSendCallNotification },
    },
  };
  const host = await startShipped('call-services', {
    config: { egress: [web.origin], ...config },
    files: { ...(profiles && { 'conf/call-services/profiles.yaml': JSON.stringify(profiles) }), ...files },
  });
  onTestFinished(() => host.close());
  const ids = { alice: 'alice@x', bob: 'bob@x', other: '34600009901@localhost', mrf: 'annc@localhost' };
  const scene = { host, notifications };
  for (const [name, id] of Object.entries(ids)) scene[name] = polite(await host.connect(id));

  return Object.assign(scene, {
    dial: (headers) =>
      scene.alice.start('INVITE', 'call-services', { From: '"Alice A" <sip:alice@x>', Body: 'offer', ...headers }),

    /** The callee rings and answers, and the caller acknowledges. */
    async answers(callee, invite, headers) {
      const leg = await callee.next({ Type: 'INVITE', Body: 'offer', Router: undefined });
      callee.answer(leg, 180);
      await scene.alice.next({ Code: 180 });
      callee.answer(leg, 200, { Body: 'answer', ...headers });
      await scene.alice.next({ Code: 200, CSeq: 1, Body: 'answer' });
      scene.alice.follow(invite, 'ACK', 2, { RelatedID: 1 });
      await callee.next({ Type: 'ACK' });
      return leg;
    },

    async hangsUp(callee, invite) {
      scene.alice.follow(invite, 'BYE', 9);
      await Promise.all([scene.alice.next({ Code: 200, CSeq: 9 }), callee.next({ Type: 'BYE' })]);
    },

    /** The call is over, nobody has had anything more, and these were the notifications. */
    async over(...wanted) {
      await expect.poll(() => host.metric('tasks')).toBe(0);
      for (const name of Object.keys(ids)) expect(await got(host, scene[name]), name).toEqual([]);
      expect([await host.metric('dialogues'), await host.metric('plugin_errors_total')]).toEqual([0, 0]);
      expect(
        notifications.map((each) => `${each.notificationType.slice(4)} ${each.eventDescription.callEvent}`),
      ).toEqual(wanted);
    },

    /** A feature's counters that are above 0, but for `Started`. */
    async counters(feature = 'RestSendCallNotification') {
      const text = await (await host.api('/metrics')).text();
      const found = [...text.matchAll(new RegExp(`name="${feature}\\.(?!Started)(\\w+)"\\} ([1-9]\\d*)`, 'g'))];
      return Object.fromEntries(found.map(([, name, count]) => [name, Number(count)]));
    },
  });
}
