/** Answers MESSAGE and OPTIONS with 200 and the same body. */
import { jsipMsgRes, sendMsg, type Slp } from 'slphost/rtclib';

export function getInstance(): Slp {
  return {
    process(msg) {
      const isEchoed = msg.type === 'MESSAGE' || msg.type === 'OPTIONS';
      const response = jsipMsgRes(msg, isEchoed ? 200 : 405);
      if (isEchoed) {
        response.body = msg.body;
        response.rawMsg['Content-Type'] = msg.rawMsg['Content-Type'];
      } else {
        response.setString('Allow', 'MESSAGE, OPTIONS');
      }
      sendMsg(response);
    },
  };
}
