import { expect, test } from 'vitest';
import { useChromium } from '../support/browser.ts';
import { serve, slphost } from '../support/command.ts';
import { steadyLoad } from '../support/load.ts';
import { answering, slp } from '../support/root.ts';

const open = useChromium();

const button = (within, name) => within.getByRole('button', { name, exact: true });
const link = (within, name) => within.getByRole('link', { name, exact: true });
const card = (page, name) => page.getByRole('article', { name, exact: true });
const sees = (within, text) => within.getByText(text).first().waitFor();

/** Presses Tab until the element has the keyboard. */
async function tabTo(page, element) {
  await element.waitFor();
  for (let presses = 0; !(await element.evaluate((each) => each === each.ownerDocument.activeElement)); presses++) {
    expect(presses).toBeLessThan(40);
    await page.keyboard.press('Tab');
  }
}

test('one key places a call and opens its ladder, which the keyboard reads and exports for slphost play', async () => {
  const host = await serve({ shipped: ['b2bua'] });
  const page = await open(host);
  await tabTo(page, button(page, 'Place a test call'));
  await page.keyboard.press('Enter');
  await page.getByRole('option', { name: /^200 OK \(BYE\), from bob/ }).waitFor();
  const chosen = page.getByRole('complementary');
  await sees(chosen, /"Type": "INVITE".*m=audio/s);
  await tabTo(page, page.getByRole('listbox'));
  for (const key of ['ArrowDown', 'ArrowDown']) await page.keyboard.press(key);
  await sees(chosen, '"Code": 180');
  await page.getByRole('option', { name: /^BYE, from alice/ }).click();
  await sees(chosen, '"Type": "BYE"');

  await tabTo(page, button(page, 'Export as a script'));
  const [download] = await Promise.all([page.waitForEvent('download'), page.keyboard.press('Enter')]);
  await download.saveAs(host.root.at('call.json'));
  await host.untilMetric('connections', {}, 0);
  expect(await slphost(['play', host.root.at('call.json'), '--url', host.urls.rtc])).toMatchObject({ code: 0 });

  await tabTo(page, link(page, 'Calls'));
  await page.keyboard.press('Enter');
  await expect.poll(() => page.getByRole('row').count()).toBe(3);
  await tabTo(page, page.getByLabel('Search'));
  await page.keyboard.type('nobody');
  await sees(page, 'No traced call matches');
});

test('plugins: live figures, a build error with its line, rolling back, and release', async () => {
  const plugins = {
    hello: answering('1'),
    fragile: slp(`process(msg) { if (msg.body) task.logFatal('no'); reply(msg); }`),
  };
  const host = await serve({ shipped: ['echo', 'b2bua'], plugins, config: { limits: { failures: 1 } } });
  const [page, alice, load] = [await open(host), await host.connect('alice@x'), await steadyLoad(host)];
  await card(page, 'echo')
    .locator('figure', { hasText: /^Tasks a second[1-9]/ })
    .waitFor();
  await sees(card(page, 'echo'), 'of 128 MiB');
  await load.stop();

  host.root.write('plugins/hello/index.ts', answering('2'));
  await sees(card(page, 'hello'), 'Version 2');
  host.root.write('plugins/hello/index.ts', '\nconst <b>a</b> = 1;');
  await sees(card(page, 'hello'), /plugins\/hello\/index.ts:2:7/);
  expect(await card(page, 'hello').locator('pre').textContent()).toBe('2 │ const <b>a</b> = 1;');
  await button(card(page, 'hello'), 'Roll back…').click();
  await button(page, 'Make it live').click();
  await sees(card(page, 'hello'), 'Version 1');
  expect((await alice.ask('hello')).Body).toBe(1);

  await alice.ask('fragile', 'break');
  await sees(card(page, 'fragile'), 'quarantined');
  await button(page, 'Release').click();
  await sees(card(page, 'fragile'), 'running');
  expect((await alice.ask('fragile')).Code).toBe(200);
});

test('markup in a userid, a header or a log line shows as text, and the log is live and filtered', async () => {
  const markup = '<img src=x onerror=alert(1)><b>bold</b>';
  const plugins = { talker: slp(`process(msg) { task.logInfo('%s', msg.body); task.logError('bad'); reply(msg); }`) };
  const host = await serve({ shipped: ['echo'], plugins });
  const page = await open(host, '#/logs');
  const showsAsText = async (within = page) => {
    await sees(within, markup);
    expect(await page.locator('main :is(img, script), main b:text-is("bold")').count()).toBe(0);
  };
  await sees(page, 'ready');
  await (await host.connect(`${markup}@x`)).ask('talker', markup, { Subject: markup });
  await showsAsText();
  await page.getByLabel('Level').selectOption('error');
  await expect.poll(() => page.getByRole('listitem').allTextContents()).toMatchObject([/errortalkerbad/]);
  await page.getByLabel('Plugin').selectOption('echo');
  await sees(page, 'Nothing has been logged');

  await link(page, 'Calls').click();
  await showsAsText(page.getByRole('table'));
  await page.getByRole('link', { name: /^MESSAGE from/ }).click();
  await showsAsText(page.getByRole('listbox'));
  await showsAsText(page.getByRole('complementary'));

  await link(page, 'Calls').click();
  await page.getByText('Tracing for default: all calls').click();
  await page.getByLabel('Only this user').fill('carol');
  await button(page, 'Apply').click();
  await sees(page, 'all calls with carol');
});

test('it asks for a token, and a tenant’s shows that tenant alone', async () => {
  const token = 'acme-0123456789abc';
  const config = {
    auth: { operatorToken: 'operator-0123456789' },
    tenants: { acme: { domains: ['acme.test'], token } },
  };
  const host = await serve({ shipped: ['b2bua', '@acme/echo'], config });
  await (await host.connect('alice@x')).ask('b2bua');
  await (await host.connect('bob@acme.test')).ask('echo');
  const page = await open(host);
  for (const [text, outcome] of [
    ['wrong', 'does not know that token'],
    [token, '@acme/'],
  ]) {
    await page.getByLabel('API token').fill(text);
    await page.keyboard.press('Enter');
    await sees(page, outcome);
  }
  for (const [name, text] of [
    ['Plugins', 'echo'],
    ['Calls', 'bob@acme.test'],
    ['Logs', 'loaded'],
  ]) {
    await link(page.getByRole('navigation'), name).click();
    await expect.poll(() => page.getByRole('main').innerText()).toContain(text);
    expect(await page.getByRole('main').innerText()).not.toMatch(/b2bua|alice@x|default/);
  }
  await button(page, 'Sign out').click();
  await page.getByLabel('API token').waitFor();
});

test('two pages hold a call in which audio and video flow, and chat in a room', async () => {
  const host = await serve({ shipped: ['b2bua', 'chatroom'] });
  const alice = await open(host, '#/phone');
  await button(alice, 'Connect').click();
  const [bob] = await Promise.all([
    alice.context().waitForEvent('page'),
    link(alice, 'Open a phone for bob@localhost').click(),
  ]);
  await button(bob, 'Connect').click();
  await sees(bob, 'connected');
  await button(alice, 'Call').click();
  await sees(alice, 'Ringing bob@localhost');
  await button(bob, 'Answer').click();
  for (const page of [alice, bob]) {
    await sees(page, /Packets received: [\d,]{2,} audio, [\d,]{2,} video/);
    await expect
      .poll(() => page.getByLabel('The other party').evaluate((video) => video.videoWidth))
      .toBeGreaterThan(0);
    await button(page, 'Join').click();
    await page.getByLabel('Message', { exact: true }).waitFor();
  }
  await alice.getByLabel('Message', { exact: true }).fill('<i>hello</i>');
  await alice.keyboard.press('Enter');
  await sees(bob.getByRole('log'), '<i>hello</i>');

  await link(alice, 'Find its ladder').click();
  await alice.getByRole('link', { name: /^INVITE from/ }).click();
  await sees(alice.getByRole('complementary'), 'a=ice-pwd:[hidden]');
  expect(await host.metric('sessions')).toBe(2);
  await link(alice, 'Phone').click();
  await button(alice, 'Hang up').click();
  await sees(bob, 'They hung up');
  await link(alice, 'Logs').click();
  await button(bob, 'Call').click();
  await alice.getByRole('alert').getByText('bob@localhost is calling').click();
  await button(alice, 'Decline').click();
  await sees(bob, 'Refused: 603');
  await host.untilTablesEmpty();
});

test('the phone holds a call, and transfers it to a third page, with which audio then flows', async () => {
  const host = await serve({ shipped: ['b2bua'] });
  const pages = [];
  for (const name of ['alice', 'bob', 'carol']) {
    const page = await open(host, '#/phone');
    await page.getByLabel('Userid').fill(`${name}@localhost`);
    await button(page, 'Connect').click();
    await sees(page, 'connected');
    pages.push(page);
  }
  const [alice, bob, carol] = pages;
  const packets = async (page) =>
    Number(/([\d,]+) audio/.exec(await page.getByText('Packets received').innerText())[1].replaceAll(',', ''));
  const hearsAudio = async (page) => {
    const before = await packets(page);
    await expect.poll(async () => Math.abs((await packets(page)) - before)).toBeGreaterThan(60);
    const later = await packets(page);
    await expect.poll(() => packets(page)).toBeGreaterThan(later);
  };
  await alice.getByLabel('To', { exact: true }).fill('bob@localhost');
  await alice.getByLabel('Media').selectOption('audio');
  await button(alice, 'Call').click();
  await button(bob, 'Answer').click();
  await button(bob, 'Hold').click();
  await button(bob, 'Resume').click();
  await button(bob, 'Hold').waitFor();
  await hearsAudio(alice);

  const transfer = (to) =>
    bob
      .getByLabel('Transfer to')
      .fill(to)
      .then(() => button(bob, 'Transfer').click());
  await transfer('nobody@localhost');
  await sees(bob, 'has failed: 480');
  await transfer('carol@localhost');
  await button(carol, 'Answer').click();
  await sees(bob, 'Transferred to carol@localhost');
  await Promise.all([hearsAudio(alice), hearsAudio(carol)]);
  await button(carol, 'Hang up').click();
  await sees(alice, 'They hung up');
});

test('the trunks page says why a trunk is down', async () => {
  const pbx = { password: 'a secret' };
  const page = await open(await serve({ config: { sip: { udp: '127.0.0.1:0', trunks: { pbx } } } }));
  await link(page, 'Trunks').click();
  await sees(card(page, 'pbx'), 'it has not registered with this host');
});
