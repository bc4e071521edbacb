/** The state of a user's calls, as the `dialog` event package shows it (RFC 4235 §4). */
import { hash } from 'node:crypto';
import type { Dialogue } from '../dialogue/dialogue.ts';
import { nameOf, type DialogueName } from './dialogue-finder.ts';

export const DIALOG_INFO = 'application/dialog-info+xml';

/** A document lists this many of a user's calls at most, so that it fits into a datagram. */
export const MAX_DIALOGS = 16;
const MAX_TEXT = 256;

export interface DialogState extends DialogueName {
  id: string;
  direction: 'initiator' | 'recipient';
  state: 'early' | 'confirmed' | 'terminated';
  /** The other party, unless that one has asked for privacy. */
  remote?: string | undefined;
}

export function stateOf({ id, peer, session, nextBye, isOwnerPrivate }: Dialogue): DialogState | undefined {
  if (!session || session.state === 'ended') return undefined;
  return {
    id: hash('sha1', id, 'hex').slice(0, 16),
    ...nameOf(peer, id),
    direction: session.weCalled ? 'recipient' : 'initiator',
    state: session.state === 'established' ? 'confirmed' : 'early',
    remote: isOwnerPrivate ? undefined : nextBye.From.slice(0, MAX_TEXT),
  };
}

/** XML cannot hold most control characters, even as references. */
const escaped = (text: string): string =>
  text
    .toWellFormed()
    .replace(/[\p{Cc}\ufffe\uffff]/gu, '')
    .replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`);

const uriOf = (party: string): string => escaped(/^(sips?|tel):/i.test(party) ? party : `sip:${party}`);

/** Always the full state. */
export function writeDialogInfo(address: string, version: number, dialogs: DialogState[]): string {
  const entity = uriOf(address);
  const elements = dialogs.map(({ id, callId, localTag, remoteTag, direction, state, remote }) =>
    [
      `<dialog id="${id}" call-id="${escaped(callId)}" local-tag="${escaped(localTag)}" remote-tag="${escaped(remoteTag)}" direction="${direction}">`,
      `<state>${state}</state>`,
      `<local><identity>${entity}</identity><target uri="${entity}"/></local>`,
      // A phone sends its INVITE with `Replaces` to the remote target. Any address leads to the host.
      `<remote><identity>${uriOf(remote ?? 'anonymous@anonymous.invalid')}</identity><target uri="${entity}"/></remote>`,
      '</dialog>',
    ].join(''),
  );
  return [
    '<?xml version="1.0" encoding="UTF-8"?>',
    `<dialog-info xmlns="urn:ietf:params:xml:ns:dialog-info" version="${version}" state="full" entity="${entity}">`,
    ...elements,
    '</dialog-info>',
    '',
  ].join('\r\n');
}
