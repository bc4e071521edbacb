// A MESSAGE reads or writes the store. A call is answered, recorded and charged.
import { jsipMsgRes, openCallRecord, sendMsg, store } from 'slphost/rtclib';

export function getInstance() {
  let record;
  return {
    async process(msg) {
      if (msg.type === 'BYE') record.close('callerHungUp');
      if (msg.type === 'BYE' || msg.type === 'ACK') return;
      const ok = jsipMsgRes(msg, 200);
      if (msg.type === 'INVITE') {
        record = openCallRecord({ sessionCdr: true, caller: msg.from, callee: msg.to });
        await record.reserve({ requestSeconds: 30, continueOnFailure: false });
        record.answered(msg.dialogueId);
      } else if ('value' in msg.body) {
        await store.set(msg.body.key, msg.body.value);
      } else {
        ok.body = await store.get(msg.body.key);
      }
      sendMsg(ok);
    },
  };
}
