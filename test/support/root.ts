import { join } from 'node:path';
import { TestRoot } from '../../src/sdk/testing/test-root.ts';

export const PROJECT = join(import.meta.dirname, '../..');

const IMPORTS = `import * as rtclib from 'slphost/rtclib'; import { counter, gauge, secret, store, fullPath, jsipMsgAck, jsipMsgBye, jsipMsgCancel, jsipMsgClone, jsipMsgReq, jsipMsgRes, jsipMsgUpdate, parseJsipUri, readFile, realm, sendJsipTerm, sendMsg } from 'slphost/rtclib'; const reply = (msg, body, code = 200) => { const response = jsipMsgRes(msg, code); response.body = body; sendMsg(response); };`;

/** A plugin's source from the members of its SLP. All of rtclib, `reply` and `task` are in scope. Members start on line 2. */
export const slp = (members) => `${IMPORTS} export function getInstance(task) { return {\n${members}\n}; }`;

/** A plugin that answers every request with 200 and the value of an expression. */
export const answering = (expression) => slp(`async process(msg) { reply(msg, ${expression}); }`);

/** A temporary root. `shipped` names plugins of the project to copy in, as `echo` or `@acme/echo`. */
export class Root extends TestRoot {
  constructor({ shipped = [], plugins = {}, files = {} } = {}) {
    super();
    for (const name of shipped) this.copy(join(PROJECT, 'plugins', name.split('/').at(-1)), `plugins/${name}`);
    for (const [name, source] of Object.entries(plugins)) this.write(`plugins/${name}/index.ts`, source);
    for (const [path, content] of Object.entries(files)) this.write(path, content);
  }

  /** A test's plugins keep state in their modules, so they sleep only where the test sets `limits.idleTime`. */
  configure(config = {}) {
    super.configure({ ...config, limits: { idleTime: '24d', ...config.limits } });
  }
}

/** A plugin's source from the members of its API. */
export const api = (members) => `${IMPORTS} export function apiInstance(task) { return {\n${members}\n}; }`;
