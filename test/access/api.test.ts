import { request } from 'undici';
import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { withAcme } from '../support/neighbours.ts';

const TOKENS = { operator: 'operator-0123456789', scraper: 'scraper-0123456789', acme: 'acme-01234567890123' };
const config = withAcme(
  { token: TOKENS.acme },
  { auth: { operatorToken: TOKENS.operator, scrapeToken: TOKENS.scraper } },
);

async function call(host, route, headers) {
  const [method, path] = route.split(' ');
  const { statusCode, body } = await request(host.urls.api + path, { method, headers });
  return { status: statusCode, text: await body.text() };
}
const as = (who) => ({ authorization: `Bearer ${TOKENS[who] ?? who}` });

test('each token opens what it should', async () => {
  const host = await startHost({ config, shipped: ['echo', '@acme/b2bua'] });
  const table = {
    'GET /healthz': [200, 200, 200, 200, 200],
    'GET /readyz': [200, 200, 200, 200, 200],
    'GET /metrics': [401, 401, 200, 200, 200],
    'GET /slphost/v1/plugins': [401, 401, 403, 200, 200],
    'GET /slphost/v1/logs': [401, 401, 403, 200, 200],
    'POST /slphost/v1/tenants/acme/plugins/b2bua/release': [401, 401, 403, 403, 200],
  };
  for (const [route, statuses] of Object.entries(table)) {
    const callers = [{}, as('wrong'), as('scraper'), as('acme'), as('operator')];
    const answers = await Promise.all(callers.map((headers) => call(host, route, headers)));
    expect(
      answers.map(({ status }) => status),
      route,
    ).toEqual(statuses);
  }
  expect(JSON.stringify(host.lines)).not.toMatch(/0123456789/);
  await host.reload(withAcme({}, { auth: config.auth }));
  expect((await call(host, 'GET /metrics', as('acme'))).status).toBe(401);
});

test.each(['/metrics', '/slphost/v1/plugins', '/slphost/v1/logs'])(
  "a tenant's %s shows that tenant alone",
  async (path) => {
    const host = await startHost({ config, shipped: ['echo', '@acme/b2bua'] });
    const { text } = await call(host, `GET ${path}`, as('acme'));
    expect(text).toMatch(/b2bua/);
    expect(text).not.toMatch(/echo|"default"|nodejs_|slphost_connections|ws:/);
    expect((await call(host, `GET ${path}`, as('operator'))).text).toMatch(/echo/);
  },
);

test('with no token configured, other sites and other names are refused', async () => {
  const host = await startHost();
  const status = async (headers) => (await call(host, 'GET /metrics', headers)).status;
  for (const headers of [
    {},
    { host: 'localhost:1' },
    { origin: host.urls.api, 'sec-fetch-site': 'same-origin' },
    { 'sec-fetch-site': 'none' },
  ])
    expect(await status(headers)).toBe(200);
  for (const headers of [
    { host: 'evil.test' },
    { origin: 'http://evil.test' },
    { origin: 'http://127.0.0.1:1' },
    { origin: 'null' },
    { 'sec-fetch-site': 'cross-site' },
  ])
    expect(await status(headers), JSON.stringify(headers)).toBe(403);
});
