/** Every subject of the cluster. The bus prefixes each with the cluster's name and the protocol's version. */
import { hash } from 'node:crypto';

/**
 * How long the answer to `where` may take. NATS reports a missing subscriber at once, so only a hung node takes this
 * long.
 */
export const SEARCH_MS = 1000;

/** Turns any text into one subject token of fixed length, with no dot, wildcard or space. */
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
  /** Only the node that has the user answers `where`. Every node that deals with the user subscribes to `news`. */
  client: (userid: string) => about('client', userid),
  phone: (name: string) => about('phone', name),
  /** The nodes that have contacts of one SIP user list them for each other. */
  contacts: (name: string): string => `contacts.${token(name)}`,
  /** A node says whose calls it has watchers for, and the others report those calls on `dialogs`. */
  watchedUsers: 'watched',
  dialogs: (tenant: string, userid: string): string => `dialogs.${token(`${tenant} ${userid}`)}`,
};
