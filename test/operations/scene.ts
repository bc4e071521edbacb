import { renameSync, symlinkSync } from 'node:fs';
import { expect } from 'vitest';
import { answering } from '../support/root.ts';

export const SOURCE = 'plugins/p/index.ts';
export const saying = (text) => answering(JSON.stringify(text));

/** The body with which a plugin answers, or the code of its refusal. */
export async function said(host, slp = 'p', body = undefined) {
  host.asker ??= await host.connect('asker');
  const { Code, Body } = await host.asker.ask(slp, body);
  return Code === 200 ? Body : Code;
}

export const untilSays = (host, wanted, slp) => expect.poll(() => said(host, slp)).toEqual(wanted);

/** Points a link at another target in one step. */
export function relink(target, link) {
  symlinkSync(target, `${link}_tmp`);
  renameSync(`${link}_tmp`, link);
}
