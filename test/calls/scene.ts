import { expect } from 'vitest';
import { got, polite } from '../shipped/shipped.ts';
import { startHost } from '../support/host.ts';
import { killRunner } from '../support/neighbours.ts';

/**
 * A plugin whose calls run `logic`. A MESSAGE to it is code to run, which sees `calls`: those that the instance has set
 * up or resumed, oldest first.
 */
export const callPlugin = (logic, options = '') => `// @ts-nocheck
  import { onCall } from 'slphost/calls';
  import { jsipMsgRes, sendMsg } from 'slphost/rtclib';
  const calls = [];
  const orders = {
    loop() { for (;;); },
    grow() { for (const heap = []; ; ) heap.push(new Array(1e5).fill(heap.length)); },
    crash: () => new Array(2e8).fill(1),
    fatal: (task) => task.logFatal('giving up'),
    end: () => calls[0].end(),
    info: () => calls[0].caller.request('INFO', { body: 'from the plugin' }),
    states: () => calls.map((call) => [call.isOver, ...call.legs.map((leg) => leg.state)]),
    watch: () => void calls[0].ended.then(() => console.log('seen to end by', calls[0].legs.map((leg) => leg.endedBy))),
  };
  const otherwise = (task) => (msg) => {
    const result = orders[msg.body](task);
    const response = jsipMsgRes(msg, 200);
    if (Array.isArray(result)) response.body = JSON.stringify(result);
    sendMsg(response);
  };
  export const getInstance = (task) =>
    onCall(task, (call, caller) => (calls.push(call), (${logic})(call, caller, task)), { otherwise, ${options} });`;

export const BRIDGE = '(call) => call.bridge()';

/** Alice and Bob on a host with the plugin `p`. */
export async function startCalls({ source = callPlugin(BRIDGE), onFailure, limits, files, ...contents } = {}) {
  const host = await startHost({
    plugins: { p: source },
    files: { ...(onFailure && { 'plugins/p/plugin.json': JSON.stringify({ onFailure }) }), ...files },
    ...contents,
    config: { limits: { turnTime: '300ms', ...limits }, ...contents.config },
  });
  const [alice, bob, operator] = await Promise.all(['alice@x', 'bob@x', 'operator@x'].map((id) => host.connect(id)));
  [alice, bob].forEach(polite);
  const scene = {
    host,
    alice,
    bob,
    order: (name) => operator.ask('p', name),
    kill: () => killRunner(host),
    heard: async () => [await got(host, alice), await got(host, bob)],
    calls: async () => (await host.api('/slphost/v1/tenants/default/calls')).json(),

    async call(slp = 'p', headers = {}) {
      const legs = await alice.call(bob, slp, headers);
      await host.settle();
      return legs;
    },

    /** A re-INVITE, an UPDATE, an INFO and a MESSAGE each cross the call and are answered. */
    async talk({ a, b }, cseq = 10) {
      alice.follow(a, 'INVITE', cseq, { Body: 'hold' });
      bob.answer(await bob.next({ Type: 'INVITE', DialogueID: b.DialogueID, Body: 'hold' }), 200, { Body: 'held' });
      await alice.next({ Code: 200, CSeq: cseq, Body: 'held' });
      alice.follow(a, 'ACK', cseq + 1, { RelatedID: cseq });
      await bob.next({ Type: 'ACK' });
      for (const [index, Type] of ['UPDATE', 'INFO', 'MESSAGE'].entries()) {
        bob.follow(b, Type, cseq + index, { Body: Type, 'X-Own': 'kept' });
        alice.answer(await alice.next({ Type, DialogueID: a.DialogueID, Body: Type, 'X-Own': 'kept' }), 200, {
          Body: 'ok',
        });
        await bob.next({ Code: 200, CSeq: cseq + index, Body: 'ok' });
      }
    },

    async hangUp({ a }) {
      alice.follow(a, 'BYE', 99, { Reason: 'done' });
      await Promise.all([alice.next({ Code: 200, CSeq: 99 }), bob.next({ Type: 'BYE', Reason: 'done' })]);
    },

    async nothingLeft() {
      expect(await scene.heard()).toEqual([[], []]);
      await host.untilTablesEmpty();
      for (const name of ['calls', 'calls_relayed', 'tenant_call_bytes'])
        expect((await host.metric(name)) ?? 0, name).toBe(0);
    },
  };
  return scene;
}
