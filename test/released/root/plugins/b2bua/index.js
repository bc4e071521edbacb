// Version 2, which was rolled back. Version 1 is the `b2bua` that shipped, and exists only as a stored build.
import { jsipMsgRes, sendMsg } from 'slphost/rtclib';

export const getInstance = () => ({ process: (msg) => sendMsg(jsipMsgRes(msg, 603)) });
