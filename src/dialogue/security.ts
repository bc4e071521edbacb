import { firstRoute, type Request } from '../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Callee } from './interfaces.ts';

export const NO_TLS: Refusal = { code: 480, reason: 'A sips: call cannot go on, since the callee is not on TLS' };

/** Whether a first request may travel over TLS only (RFC 3261 §26.2.2, RFC 5630 §5.3). */
export const needsTls = (request: Request): boolean =>
  request[SipField.secure] === true ||
  /^sips:/i.test(request['Request-URI']) ||
  /^sips:/i.test(firstRoute(request) ?? '');

export const mayTake = (callee: Callee, request: Request): boolean => !(callee.isInClear && needsTls(request));
