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
