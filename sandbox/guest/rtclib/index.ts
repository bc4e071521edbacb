/** `slphost/rtclib`: what an SLP is written against. It works only inside the sandbox. */
export type { JsipUri } from '../../contract/uri.ts';
export { fullPath, readFile, realm } from './environment.ts';
export type { Jsip } from './jsip.ts';
export {
  jsipMsgAck,
  jsipMsgBye,
  jsipMsgCancel,
  jsipMsgClone,
  jsipMsgReq,
  jsipMsgRes,
  jsipMsgUpdate,
  parseJsipUri,
  sendJsipTerm,
  sendMsg,
} from './messages.ts';
export type { Handler, JsipSession, JsipTransaction, JsipType, Slp, Task } from './types.ts';
