import { afterAll, afterEach, beforeAll, beforeEach, expect } from 'vitest';
import { openHost } from './host.ts';

/** Does nothing by itself: it keeps what it is given, and runs the code that the test sends it. */
export const PUPPET = `
import * as rtclib from 'slphost/rtclib';
const state = { got: [], unread: [], tasks: [] };
const { default: _, ...library } = rtclib;
const scope = {
  ...library, state,
  last: (name) => state.got.findLast((msg) => msg.name() === name),
  send(msg, headers = {}) { Object.assign(msg.rawMsg, headers); rtclib.sendMsg(msg); return (state.sent = msg); },
  answer: (name, code, headers) => scope.send(rtclib.jsipMsgRes(scope.last(name), code), headers),
  call: (type, uri, headers) => (state.first = scope.send(rtclib.jsipMsgReq(type, uri, 'puppet', uri, state.load.newDialogueId()), headers)),
  follow: (type, headers) => scope.send(rtclib.jsipMsgReq(type, 'uri', 'puppet', 'peer', (state.first ?? state.got[0]).dialogueId), headers),
};
export function getInstance(task) {
  state.load ??= task;
  const keep = (msg) => { state.got.push(msg); state.unread.push(msg); };
  return {
    onLoad: (msg) => msg && keep(msg),
    process(msg) {
      if (msg.userid !== 'puppeteer') return state.tasks.push(task), keep(msg);
      const response = rtclib.jsipMsgRes(msg, 200);
      try {
        const value = new Function(...Object.keys(scope), 'return ' + msg.body)(...Object.values(scope));
        response.body = JSON.parse(JSON.stringify({ value }));
      } catch (error) {
        response.body = { error: String(error) };
      }
      rtclib.sendMsg(response);
    },
  };
}`;

/**
 * One host for a file of conversations between `alice` and the puppet, on a fake clock. After each test Alice leaves for
 * good, and every table must empty.
 */
export function conversations(options = {}) {
  let number = 0;
  let puppeteer;
  const stage = {
    /** Evaluates an expression in the plugin, after all that the parties have sent. Their inboxes then hold its effects. */
    async plugin(code) {
      const flush = () => Promise.all(stage.host.parties.map((party) => party.flush()));
      await flush();
      const { Body } = await puppeteer.ask('puppet', code);
      await flush();
      if (Body.error) throw new Error(Body.error);
      return Body.value;
    },
    /** The names of the messages that the plugin has been given since it was last asked. */
    pluginGot: () => stage.plugin('state.unread.splice(0).map((msg) => msg.name())'),
    /** What has reached Alice since she was last asked: a method, or a status code. */
    async aliceGot() {
      await stage.plugin('0');
      return stage.alice.inbox.splice(0).map(({ Type, Code }) => Code ?? Type);
    },
    async wait(seconds) {
      await stage.plugin('0');
      // A plugin that still has the end of that question in its queue would be given more time.
      await stage.host.fixture.settle();
      stage.host.clock.advance(Math.round(seconds * 1000));
    },
    /** Alice calls the plugin, which answers. */
    async aliceCalls(headers) {
      const invite = stage.alice.start('INVITE', 'puppet', headers);
      await stage.plugin(`answer('INVITE', 200)`);
      await stage.alice.next({ Code: 200 });
      stage.alice.follow(invite, 'ACK', 2, { RelatedID: 1 });
      expect(await stage.pluginGot()).toEqual(['INVITE', 'ACK']);
      return invite;
    },
    /** The plugin sends Alice a first request. */
    async pluginStarts(type, headers = {}) {
      await stage.plugin(`call('${type}', '${stage.alice.id}', ${JSON.stringify(headers)})`);
      return stage.alice.next({ Type: type });
    },
    /** The plugin calls Alice, who answers. */
    async pluginCalls(headers) {
      const invite = await stage.pluginStarts('INVITE', headers);
      stage.alice.answer(invite, 200);
      await stage.plugin(`send(jsipMsgAck(last('INVITE_200')))`);
      await stage.alice.next({ Type: 'ACK', RelatedID: invite.CSeq });
      expect(await stage.pluginGot()).toEqual(['INVITE_200']);
      return invite;
    },
  };
  beforeAll(async () => {
    stage.host = await openHost({ ...options, plugins: { puppet: PUPPET, ...options.plugins } });
    puppeteer = await stage.host.connect('puppeteer');
  });
  beforeEach(async () => {
    stage.host.parties = [];
    stage.host.lines.length = 0;
    await stage.plugin(
      'void Object.assign(state, { got: [], unread: [], tasks: [], first: undefined }, void (state.load.termNotify = false))',
    );
    stage.alice = await stage.host.connect(`alice${++number}@x`);
  });
  afterEach(async () => {
    await stage.plugin('state.tasks.forEach((task) => task.setFinished())');
    await Promise.all(stage.host.parties.map((party) => party.close()));
    await stage.host.untilMetric('connections', {}, 1);
    stage.host.clock.advance(30_000);
    await stage.host.untilTablesEmpty();
    expect(await stage.host.metric('away_users')).toBe(0);
  });
  afterAll(() => stage.host.close());
  return stage;
}
