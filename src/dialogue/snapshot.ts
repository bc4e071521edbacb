/** An established dialogue as plain data. Open transactions are left out: their senders repeat them, or time out. */
import type { Request } from '../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';
import { CSEQ_MARGIN } from '../base/snapshots.ts';
import { Dialogue } from './dialogue.ts';
import type { Peer, PeerSnapshot, StackContext, TenantRef } from './interfaces.ts';

export interface DialogueSnapshot {
  id: string;
  peer: PeerSnapshot;
  /** `From`, `To` and `Request-URI` of our requests. */
  local: string;
  remote: string;
  target: string;
  lastCseq: number;
  /** A dialogue without a session has a subscription. */
  session?: { weCalled: boolean; seconds: number } | undefined;
  isSecure?: true | undefined;
  isPeerPrivate?: true | undefined;
  isOwnerPrivate?: true | undefined;
}

export function snapshotOf(dialogue: Dialogue): DialogueSnapshot | undefined {
  const { id, session, nextBye } = dialogue;
  const peer = dialogue.peer.snapshot?.(id);
  return (
    peer && {
      id,
      peer,
      local: nextBye.From,
      remote: nextBye.To,
      target: nextBye['Request-URI'],
      lastCseq: nextBye.CSeq - 1,
      session: session && { weCalled: session.weCalled, seconds: session.intervalMs / 1000 },
      isSecure: dialogue.isSecure || undefined,
      isPeerPrivate: dialogue.isPeerPrivate || undefined,
      isOwnerPrivate: dialogue.isOwnerPrivate || undefined,
    }
  );
}

/** The dialogue has no owner yet. */
export function restoreDialogue(
  context: StackContext,
  peer: Peer,
  tenant: TenantRef,
  { id, local, remote, target, lastCseq, session, isSecure, isPeerPrivate, isOwnerPrivate }: DialogueSnapshot,
): Dialogue {
  const first: Request = {
    Type: session ? 'INVITE' : 'SUBSCRIBE',
    ...(session?.weCalled ? { From: local, To: remote } : { From: remote, To: local }),
    'Request-URI': target,
    DialogueID: id,
    CSeq: 1,
    Expire: session?.seconds,
    [SipField.secure]: isSecure,
  };
  const dialogue = new Dialogue(context, peer, first, session?.weCalled ? 'out' : 'in', tenant);
  dialogue.continueFrom(lastCseq + CSEQ_MARGIN, isPeerPrivate === true, isOwnerPrivate === true);
  dialogue.session?.restore();
  return dialogue;
}
