import { z } from 'zod';
import { Tally } from '../../../metrics/stats.ts';
import { LOG_LEVELS } from '../../../sandbox/contract/boundary/turn.ts';
import { mayManage } from '../../access/api-auth.ts';
import type { LogEntry } from '../../base/log/log-buffer.ts';
import { ApiError, deny } from '../api-error.ts';
import { route, type Route } from './route.ts';

/** How many readers may follow the log with one token. */
const MAX_FOLLOWERS = 16;
/** A follower with this many unread bytes is disconnected. */
const MAX_UNREAD_BYTES = 2 ** 20;

export function logRoutes(): Route[] {
  const followers = new Tally();
  return [
    route({
      id: 'getLogs',
      method: 'GET',
      path: '/logs',
      summary: 'The latest lines of the log, one JSON object for each; with `follow`, the new ones too as they come',
      query: z.strictObject({
        tenant: z.string().optional(),
        plugin: z.string().optional(),
        level: z.enum(LOG_LEVELS).default('debug'),
        lines: z.coerce.number().int().min(0).max(1000).default(100),
        follow: z.enum(['true', 'false']).default('false'),
      }),
      produces: 'application/x-ndjson',
      result: z.looseObject({ time: z.string(), level: z.string(), msg: z.string() }),
      handle({ context: { logBuffer, gate }, request: { caller, headers }, reply, query }) {
        const who = caller.role === 'tenant' ? caller.tenant : '';
        const follows = query.follow === 'true';
        if (query.tenant !== undefined && !mayManage(caller, query.tenant)) throw deny(caller);
        if (follows && (followers.counts.get(who) ?? 0) >= MAX_FOLLOWERS)
          throw new ApiError(429, `a token may follow ${MAX_FOLLOWERS} logs at once`);
        const isWanted = ({ tenant, slp, level }: LogEntry): boolean =>
          mayManage(caller, tenant ?? '') &&
          (query.tenant ?? tenant) === tenant &&
          (query.plugin ?? slp) === slp &&
          LOG_LEVELS.indexOf(level) >= LOG_LEVELS.indexOf(query.level);
        const recent = logBuffer.recent(isWanted);
        const { raw } = reply.hijack();
        raw.writeHead(200, { 'Content-Type': 'application/x-ndjson', 'X-Content-Type-Options': 'nosniff' });
        raw.write(
          recent
            .slice(Math.max(recent.length - query.lines, 0))
            .map(({ line }) => line)
            .join(''),
        );
        if (!follows || raw.destroyed) return void raw.end();

        const allowance = raw.writableLength + MAX_UNREAD_BYTES;
        const pass = (entry: LogEntry): void => {
          if (!isWanted(entry)) return;
          const now = gate().identify(headers);
          // The token may have been revoked since the request began.
          if ('status' in now || !mayManage(now, entry.tenant ?? '') || raw.writableLength > allowance) raw.destroy();
          else raw.write(entry.line);
        };
        raw.flushHeaders();
        followers.add(who);
        logBuffer.setMaxListeners(0).on('entry', pass);
        raw.once('close', () => {
          followers.add(who, -1);
          logBuffer.off('entry', pass);
        });
        return undefined;
      },
    }),
  ];
}
