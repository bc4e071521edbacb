import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { FastifyInstance } from 'fastify';
import { PACKAGE_ROOT } from '../../sandbox/platform/built.ts';

export const CONSOLE_PATH = '/console/';

const FILES = new Map([
  ['', { name: 'index.html', type: 'text/html; charset=utf-8' }],
  ['main.js', { name: 'main.js', type: 'text/javascript; charset=utf-8' }],
  ['main.css', { name: 'main.css', type: 'text/css; charset=utf-8' }],
  ['icon.svg', { name: 'icon.svg', type: 'image/svg+xml' }],
]);

/** The page may run only its own script, whatever text it shows. */
const HEADERS = {
  'Content-Security-Policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self' ws: wss:; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  'X-Content-Type-Options': 'nosniff',
  'Referrer-Policy': 'same-origin',
  'Cache-Control': 'no-cache',
};

/** The console's files hold no data, and so need no token. */
export const CONSOLE_ROUTES = new Set(['/console', ...[...FILES.keys()].map((path) => CONSOLE_PATH + path)]);

export function serveConsole(api: FastifyInstance): void {
  api.get('/console', (_request, reply) => reply.redirect('console/'));
  for (const [path, { name, type }] of FILES) {
    let content: Buffer | undefined;
    api.get(CONSOLE_PATH + path, async (_request, reply) => {
      content ??= await readFile(join(PACKAGE_ROOT, 'dist/console', name));
      return reply.headers(HEADERS).type(type).send(content);
    });
  }
}
