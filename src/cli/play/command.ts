import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { WebSocket, WebSocketServer } from 'ws';
import { oneLine } from '../../base/log/terminal.ts';
import { OperatorError } from '../../base/operator-error.ts';
import { loadSettings } from '../../config/load.ts';
import { showAddress, type Address } from '../../config/units.ts';
import { columns, print } from '../output.ts';
import { urlOf } from '../remote.ts';
import { labelOf, Ladder } from './ladder.ts';
import { differing, Player, type Mismatch, type Watcher } from './player.ts';
import { loadScripts, userOf, type Script } from './script.ts';

interface PlayOptions {
  root: string;
  url?: string;
  listen?: Address;
  user?: string[];
  token?: string;
  timeout: number;
  json?: boolean;
}

const SERVER = 'server';

/** Different users' scripts run at once, and one user's run in turn on one connection. */
export async function play(paths: string[], options: PlayOptions): Promise<void> {
  const { listen, user = [], timeout, json } = options;
  const scripts = (await Promise.all(paths.map(loadScripts))).flat();
  const userAt = (script: Script, index: number): string =>
    listen ? SERVER : ((user.length === 1 ? user[0] : user[index]) ?? userOf(script) ?? 'player@localhost');
  const scriptsByUser = [...Map.groupBy(scripts, userAt)];
  const ladder = new Ladder(scriptsByUser.map(([name]) => name).toSpliced(1, 0, 'host'));
  const messages: object[] = [];
  let startedAt: number | undefined;

  const watcher =
    (name: string, index: number): Watcher =>
    (direction, message) => {
      const isFirst = startedAt === undefined;
      const ms = Math.max(performance.now() - (startedAt ??= performance.now()), 0);
      if (json) return void messages.push({ ms: Math.round(ms), user: name, direction, message });
      const place = index === 0 ? 0 : index + 1;
      const [from, to] = direction === 'sent' ? [place, 1] : [1, place];
      if (isFirst) print(ladder.head());
      print(ladder.rung(ms, from, to, labelOf(message)));
    };

  const players: Player[] = [];
  try {
    for (const [index, [name]] of scriptsByUser.entries()) {
      const start = (ws: WebSocket): void => void players.push(new Player(ws, watcher(name, index)));
      await (listen ? accept(listen, timeout, start) : dial(name, options, start));
    }
    const outcomes = await Promise.all(
      scriptsByUser.map(async ([name, own], index) => {
        const results = [];
        for (const script of own) {
          const mismatch = await players[index]?.play(script, timeout);
          results.push({ script: script.path, user: name, ok: !mismatch, mismatch });
        }
        return results;
      }),
    );
    const results = outcomes.flat();
    if (json) print(JSON.stringify({ results, messages }));
    else
      for (const { script, mismatch } of results)
        print(mismatch ? `\nFAILED  ${oneLine(script)}${explain(mismatch)}` : `ok  ${oneLine(script)}`);
    if (results.some(({ ok }) => !ok)) process.exitCode = 1;
  } finally {
    for (const player of players) player.close();
  }
}

async function dial(userid: string, { url, root, token }: PlayOptions, start: (ws: WebSocket) => void): Promise<void> {
  const base = url ?? `${urlOf('ws', (await loadSettings(root)).rtc)}/rtc`;
  const address = URL.parse(base);
  if (!address || !/^wss?:$/.test(address.protocol))
    throw new OperatorError('--url must be like ws://127.0.0.1:8080/rtc');
  address.search += `${address.search && '&'}userid=${encodeURIComponent(userid)}`;
  const ws = new WebSocket(address, {
    handshakeTimeout: 10_000,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
  });
  start(ws);
  await once(ws, 'open').catch((error: unknown) => {
    throw new OperatorError(
      `cannot connect to ${address.origin} as ${oneLine(userid)}: ${(error as Error).message}`,
      3,
    );
  });
}

/** Plays the other JSIP server, which a host dials when a plugin sends there. */
async function accept(address: Address, ms: number, start: (ws: WebSocket) => void): Promise<void> {
  const server = createServer((_request, response) => response.writeHead(426, { Connection: 'close' }).end());
  const sockets = new WebSocketServer({ server }).once('connection', start).on('error', () => undefined);
  try {
    await once(server.listen(address), 'listening');
    console.error(`waiting on ${showAddress({ ...address, port: (server.address() as AddressInfo).port })}`);
    await once(sockets, 'connection', { signal: AbortSignal.timeout(ms) });
  } catch (error) {
    const { name, code } = error as NodeJS.ErrnoException;
    throw new OperatorError(
      name === 'AbortError' ? `no host connected within ${ms} ms` : `cannot listen on ${showAddress(address)}: ${code}`,
    );
  } finally {
    server.close();
  }
}

function explain({ step, wanted, got, cause }: Mismatch): string {
  const head = wanted || cause ? `, step ${step}${cause ? `: ${cause}` : ''}` : ': a message came after the last step';
  const wrong = differing(wanted ?? {}, got ?? {});
  const rows = Object.keys({ ...wanted, ...got }).map((header) => [
    wrong.includes(header) ? '≠' : ' ',
    header,
    JSON.stringify(wanted?.[header]),
    JSON.stringify(got?.[header]),
  ]);
  return rows.length > 0 ? `${head}\n${columns([[' ', 'header', 'wanted', 'got'], ...rows])}` : head;
}
