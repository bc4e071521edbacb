import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';

/** An HTTP server on loopback for one test. It keeps the requests that it gets, each with its `body`. */
export async function webServer(handle) {
  const requests = [];
  const server = createServer(async (request, response) => {
    request.body = await buffer(request).catch(() => undefined);
    requests.push(request);
    handle(request, response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const { port } = server.address();
  return { port, origin: `http://127.0.0.1:${port}`, requests };
}

/** Calls a route such as `GET /metrics`. The body of the answer is parsed if it is JSON. */
export async function call(host, route, { json, token, ...init } = {}) {
  const [method, path] = route.split(' ');
  const headers = { ...(token && { authorization: `Bearer ${token}` }), ...init.headers };
  const response = await host.api(path, { method, body: json && JSON.stringify(json), ...init, headers });
  const isJson = response.headers.get('content-type')?.includes('application/json');
  return { status: response.status, headers: response.headers, body: await response[isJson ? 'json' : 'text']() };
}
