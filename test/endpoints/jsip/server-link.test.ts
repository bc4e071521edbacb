import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocketServer } from 'ws';
import { Party } from '../../../src/sdk/testing/party.ts';
import { startHost } from '../../support/host.ts';

/** Another JSIP server, played by the test. */
async function otherServer() {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  await once(server, 'listening');
  const links = [];
  server.on('connection', (ws, request) => links.push(Object.assign(new Party(ws, 'other'), { url: request.url })));
  const close = () => (links.forEach(({ ws }) => ws.terminate()), new Promise((resolve) => server.close(resolve)));
  onTestFinished(close);
  return { address: `127.0.0.1:${server.address().port}`, links, close };
}

const listing = (address) =>
  startHost({ shipped: ['b2bua', 'echo'], config: { realm: 'here.test', jsip: { servers: [address] } } });

test('a dialogue for no connected user goes to a listed server, on one link, as our realm', async () => {
  const other = await otherServer();
  const alice = await (await listing(other.address)).connect('alice');
  alice.start('MESSAGE', 'b2bua', { 'Request-URI': `bob@${other.address}` });
  alice.start('OPTIONS', 'b2bua', { 'Request-URI': 'bob@127.0.0.1' });
  await expect.poll(() => other.links.length).toBe(1);
  const [link] = other.links;
  expect(link.url).toBe('/rtc?userid=here.test');
  link.answer(await link.next({ Type: 'MESSAGE' }), 202);
  await link.next({ Type: 'OPTIONS' });
  await alice.next({ Code: 202 });
  expect(await link.ask('echo', 'back')).toMatchObject({ Code: 200, Body: 'back' });
});

test('a server that is not listed is never dialled, and one that is down gives 480', async () => {
  const [listed, unlisted] = [await otherServer(), await otherServer()];
  const host = await listing(listed.address);
  const alice = await host.connect('alice');
  await listed.close();
  for (const { address } of [unlisted, listed]) {
    expect(await alice.ask('b2bua', '', { 'Request-URI': `bob@${address}` })).toMatchObject({ Code: 480 });
  }
  expect(unlisted.links).toEqual([]);
  await host.logged(/cannot reach a listed server/, { server: listed.address });
});

test('a link that breaks is dialled again and keeps its calls; if it stays down they end', async () => {
  const other = await otherServer();
  const host = await listing(other.address);
  const alice = await host.connect('alice');
  const invite = alice.start('INVITE', 'b2bua', { 'Request-URI': `bob@${other.address}` });
  await expect.poll(() => other.links.length).toBe(1);
  other.links[0].answer(await other.links[0].next(), 200);
  await alice.next({ Code: 200 });

  await host.disconnect(other.links[0]);
  alice.follow(invite, 'INFO', 2);
  host.clock.advance(100);
  await expect.poll(() => other.links.length).toBe(2);
  other.links[1].answer(await other.links[1].next({ Type: 'INFO' }), 200);
  await alice.next({ Code: 200, CSeq: 2 });

  await other.close();
  await host.untilMetric('connections', {}, 1);
  host.clock.advance(30_000);
  await alice.next({ Type: 'BYE' });
});

test('a call crosses two hosts', async () => {
  const far = await startHost({ shipped: ['b2bua'] });
  const address = new URL(far.urls.rtc).host;
  const near = await listing(address);
  const [alice, bob] = [await near.connect('alice'), await far.connect('bob@far')];
  const { b } = await alice.call(bob, '', { Router: `near;type=b2bua, ${address};type=b2bua` });
  bob.follow(b, 'BYE', 1);
  alice.answer(await alice.next({ Type: 'BYE' }), 200);
  await Promise.all([near.untilTablesEmpty(), far.untilTablesEmpty()]);
});
