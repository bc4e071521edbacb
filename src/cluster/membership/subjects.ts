/** Every subject of the cluster, less its name and the protocol's version, which the bus puts in front. */
import { hash } from 'node:crypto';

/** How long the answer to `where` may take. NATS says at once when nobody listens, so this is for a node that hangs. */
export const SEARCH_MS = 1000;

/** One token, whatever the text: it has no dot, no wildcard and no space, and its length is fixed. */
const token = (text: string): string => hash('sha256', text, 'base64url');

function about(kind: string, name: string): Record<'where' | 'news', string> {
  const stem = `${kind}.${token(name)}`;
  return { where: `${stem}.where`, news: `${stem}.news` };
}

export const Subjects = {
  beats: 'beats',
  /** Node ids are hexadecimal. */
  link: (to: string, from: string): string => `link.${to}.${from}`,
  probe: (node: string): string => `probe.${node}`,
  /** Only the node that has the user answers `where`. Any that has dealings with it hears `news`. */
  client: (userid: string) => about('client', userid),
  phone: (name: string) => about('phone', name),
};
