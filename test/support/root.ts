import { cpSync, mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

export const PROJECT = join(import.meta.dirname, '../..');

const IMPORTS = `import { counter, gauge, secret, store, fullPath, jsipMsgAck, jsipMsgBye, jsipMsgCancel, jsipMsgClone, jsipMsgReq, jsipMsgRes, jsipMsgUpdate, parseJsipUri, readFile, realm, sendJsipTerm, sendMsg } from 'slphost/rtclib'; const reply = (msg, body, code = 200) => { const response = jsipMsgRes(msg, code); response.body = body; sendMsg(response); };`;

/** A plugin's source from the members of its SLP. All of rtclib, `reply` and `task` are in scope. Members start on line 2. */
export const slp = (members) => `${IMPORTS} export function getInstance(task) { return {\n${members}\n}; }`;

/** A plugin that answers every request with 200 and the value of an expression. */
export const answering = (expression) => slp(`async process(msg) { reply(msg, ${expression}); }`);

/** A temporary root. `shipped` names plugins of the project to copy in, as `echo` or `@acme/echo`. */
export class Root {
  path = realpathSync(mkdtempSync(join(tmpdir(), 'slphost-test-')));

  constructor({ shipped = [], plugins = {}, files = {} } = {}) {
    for (const name of shipped)
      cpSync(join(PROJECT, 'plugins', name.split('/').at(-1)), this.at(`plugins/${name}`), { recursive: true });
    for (const [name, source] of Object.entries(plugins)) this.write(`plugins/${name}/index.ts`, source);
    for (const [path, content] of Object.entries(files)) this.write(path, content);
  }

  at(path) {
    return join(this.path, path);
  }

  write(path, content) {
    mkdirSync(dirname(this.at(path)), { recursive: true });
    writeFileSync(this.at(path), content);
  }

  remove(path = '') {
    rmSync(this.at(path), { recursive: true, force: true });
  }
}
