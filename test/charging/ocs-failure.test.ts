import { describe, expect, test } from 'vitest';
import { Flag } from '../../src/charging/diameter/codec.ts';
import { diameterConfig, grant, result } from '../support/ocs.ts';
import { cdrsOf, startCharging } from './scene.ts';

describe('when the server fails', () => {
  const FAILURES = [
    ['an error', result(5012)],
    ['silence', null],
  ];

  test.each(FAILURES)('%s refuses the call', async (_, answer) => {
    const { ocs, alice, dial, pass, over } = await startCharging();
    ocs.answers = [answer];
    const invite = dial();
    await pass(3);
    expect(alice.inbox.at(-1)).toMatchObject({ Code: 503 });
    alice.follow(invite, 'ACK', 2, { RelatedID: 1 });
    expect(await over('I0')).toMatchObject({ cause: 'ocsFailure', charging: { outcome: 'failed' } });
  });

  test.each(FAILURES)('%s lets the call go on uncharged if the profile says so', async (_, answer) => {
    const { ocs, alice, call, pass, over } = await startCharging({ charging: { ContinueCallOnOCSFailure: true } });
    ocs.answers = [answer];
    alice.onMessage = ({ Code }) => Code === 100;
    const [{ a }] = await Promise.all([call(), answer ?? pass(3)]);
    await pass(40);
    alice.follow(a, 'BYE', 3);
    expect(await over('I0')).toMatchObject({
      cause: 'callerHungUp',
      durationSeconds: 40,
      charging: { usedSeconds: 0 },
    });
  });

  test.each([
    [false, 'ocsFailure', 8],
    [true, 'callerHungUp', 30],
  ])('an unanswered update, with ContinueCallOnOCSFailure %s, is not reported twice', async (flag, cause, seconds) => {
    const { ocs, alice, call, pass, over } = await startCharging({ charging: { ContinueCallOnOCSFailure: flag } });
    ocs.answers = [grant(10), null];
    const { a } = await call();
    await pass(seconds);
    if (flag) alice.follow(a, 'BYE', 3);
    expect(await over('I0', 'U1 5', 'T2 3')).toMatchObject({
      cause,
      durationSeconds: seconds,
      charging: { usedSeconds: 8, unconfirmedSeconds: 5 },
    });
  });

  test('a grant that comes too late is given back', async () => {
    const { ocs, alice, dial, pass, over } = await startCharging();
    ocs.answers = [null];
    const invite = dial();
    await pass(3);
    alice.follow(invite, 'ACK', 2, { RelatedID: 1 });
    await over('I0');
    ocs.answer(ocs.requests[0], grant(30));
    await over('I0', 'T1 0');
  });

  test.each([
    ['is silent', (ocs) => ocs.answers.push(null), Flag.retransmitted],
    ['is too busy', (ocs) => ocs.answers.push(result(3004)), 0],
    ['has found a loop', (ocs) => ocs.answers.push(result(3005)), 0],
  ])('a request goes to the second peer if the first %s, marked if that one may have it', async (_, fail, flag) => {
    const { ocs, second, alice, call, pass, over } = await startCharging({ servers: 2 });
    const { a } = await call();
    fail(ocs);
    await pass(29);
    alice.follow(a, 'BYE', 3);
    expect(await over('I0', 'U1 25')).toMatchObject({ charging: { usedSeconds: 29, unconfirmedSeconds: 0 } });
    expect(second.briefs).toEqual(['U1 25', 'T2 4']);
    expect(second.requests.map(({ flags }) => flags & Flag.retransmitted)).toEqual([flag, 0]);
    expect(second.requests[0].endToEnd).toBe(ocs.requests[1].endToEnd);
  });

  const reconnect = async ({ host, ocs }) => {
    ocs.socket.destroy();
    await host.untilMetric('diameter_peer_up', {}, 0);
    ocs.isDeaf = false;
    await host.advance(5000);
    await host.untilMetric('diameter_peer_up', {}, 1);
  };

  test('the end of a session that went into a dead connection is sent again', async () => {
    const scene = await startCharging();
    const { ocs, alice, call, pass, over } = scene;
    const { a } = await call();
    await pass(20);
    ocs.isDeaf = true;
    alice.follow(a, 'BYE', 3);
    await pass(4);
    await reconnect(scene);
    await over('I0', 'T1 20');
    expect(ocs.requests[1].flags & Flag.retransmitted).not.toBe(0);
  });

  test('the next start sends it, if the host stops first, and writes no second CDR', async () => {
    const { host, ocs, alice, call, pass } = await startCharging();
    const { a } = await call();
    await pass(20);
    ocs.isDeaf = true;
    alice.follow(a, 'BYE', 3);
    await pass(30);
    await host.fixture.close();
    host.fixture.close = () => {};
    ocs.isDeaf = false;
    const next = await host.restart({ diameter: diameterConfig([ocs]) });
    await expect.poll(() => ocs.briefs).toEqual(['I0', 'T1 20']);
    expect(cdrsOf(await next.restart())).toMatchObject([{ cause: 'callerHungUp', durationSeconds: 20 }]);
  });

  test('a first request whose answer is lost with the connection is followed by a last', async () => {
    const scene = await startCharging();
    scene.ocs.answers = [null];
    scene.dial();
    await scene.settle();
    await reconnect(scene);
    await scene.over('I0', 'T1 0');
  });

  test('seconds that the only peer was too busy for are in the last request', async () => {
    const { ocs, call, pass, over } = await startCharging();
    ocs.answers = [grant(30), result(3004)];
    await call();
    await pass(25);
    expect(await over('I0', 'U1 25', 'T2 25')).toMatchObject({ charging: { usedSeconds: 25, unconfirmedSeconds: 0 } });
  });

  test('a host that stops during an update still ends the session', async () => {
    const { host, ocs, call, pass } = await startCharging();
    ocs.answers = [grant(30), null];
    await call();
    await pass(26);
    await host.restart();
    expect(ocs.briefs).toEqual(['I0', 'U1 25', 'T2 1']);
    expect(cdrsOf(host)).toMatchObject([{ charging: { usedSeconds: 26, unconfirmedSeconds: 25 } }]);
  });

  test('the end of a session waits for the server to come back', async () => {
    const { host, ocs, alice, call, pass, over } = await startCharging();
    const { a } = await call();
    await pass(4);
    ocs.socket.destroy();
    await host.untilMetric('diameter_peer_up', {}, 0);
    alice.follow(a, 'BYE', 3);
    expect(await over('I0')).toMatchObject({ charging: { usedSeconds: 4, unconfirmedSeconds: 4 } });
    await host.advance(5000);
    await host.untilMetric('diameter_peer_up', {}, 1);
    await over('I0', 'T1 4');
  });
});
