import { jsipMsgRes, sendMsg, type Api, type Slp, type Task } from 'slphost/rtclib';

/** What all tasks of the plugin share. */
interface State {
  greeted: number;
}

/** The call logic. It is called for each dialogue that has `Router: host;type=PLUGIN`. */
export function getInstance(task: Task<State>): Slp<State, State> {
  return {
    newSlpCtx: (saved) => saved ?? { greeted: 0 },
    saveCtx: (state) => state,
    process(msg) {
      if (msg.type !== 'MESSAGE') return sendMsg(jsipMsgRes(msg, 405));
      const ok = jsipMsgRes(msg, 200);
      ok.body = `Hello, ${msg.userid}`;
      sendMsg(ok);
      task.getCtx().greeted++;
      task.logInfo('greeted %s', msg.userid);
    },
  };
}

/** The HTTP side, at `/PLUGIN/v1/…` on the API port. */
export function apiInstance(task: Task<State>): Api {
  return {
    get: (_req, paras) => (paras === 'count' ? { code: 0, body: task.getCtx() } : { code: 1 }),
  };
}
