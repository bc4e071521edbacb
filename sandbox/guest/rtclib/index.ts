/** `slphost/rtclib`: what an SLP is written against. It works only inside the sandbox. */
export type { NormalAddress } from '../../contract/protocol/address.ts';
export type { JsipUri } from '../../contract/protocol/uri.ts';
export { normaliseAddress } from './address.ts';
export type { Api, ApiHandler, ApiRequest, ApiResult } from './api.ts';
export type { LegStatus } from '../../contract/boundary/calls.ts';
export {
  attachCall,
  type BridgedSession,
  type CallAttachment,
  type CallDelegate,
  type CallReport,
  type ResumedCall,
  type ResumedLeg,
} from './calls.ts';
export { fullPath, listFiles, readFile, realm, secret } from './environment.ts';
export type { Jsip } from './jsip.ts';
export {
  allowRinging,
  jsipMsgAck,
  jsipMsgBye,
  jsipMsgCancel,
  jsipMsgClone,
  jsipMsgReq,
  jsipMsgRes,
  jsipMsgUpdate,
  keepSubscription,
  parseJsipUri,
  sendJsipTerm,
  sendMsg,
} from './messages.ts';
export { counter, gauge, type Counter, type Gauge } from './metrics.ts';
export type {
  CallDetails,
  CallType,
  CreditEvent,
  CreditOutcome,
  CreditRequest,
} from '../../contract/boundary/records.ts';
export { openCallRecord, type CallRecord } from './records.ts';
export {
  acceptCancel,
  createResponse,
  forwardForkedResponse,
  getNewDialogue,
  type MessageContent,
  type NewDialogue,
  type NewDialogueOptions,
} from './provider.ts';
export type { SipAddress, SipParams, SipUri, SipValue } from '../../contract/protocol/sip-syntax.ts';
export {
  getLocalSipUri,
  getLocalVia,
  isLocalHostname,
  isLocalSipUri,
  parseSipAddress,
  parseSipHeader,
  parseSipUri,
  sipAddress,
  sipHeader,
  sipUri,
} from './sip.ts';
export { store, type Store, type StoreOptions } from './store.ts';
export { onTransfer, type Transfer } from './transfers.ts';
export type { Handler, JsipSession, JsipTransaction, JsipType, Slp, Task } from './types.ts';
