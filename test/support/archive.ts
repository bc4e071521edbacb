import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { pack } from 'tar-stream';
import { call } from './web.ts';

export const P = '/slphost/v1/tenants/default/plugins/p';

/** Each entry is a header with its `text`. */
export async function tar(...entries) {
  const archive = pack();
  for (const { text, ...header } of entries) archive.entry(header, text);
  archive.finalize();
  return buffer(archive);
}

export const upload = async (host, source, query = '', path = P) =>
  call(host, `PUT ${path}${query}`, { body: gzipSync(await tar({ name: 'package/index.ts', text: source })) });
