/** `GET rooms`, `GET rooms/<room>` and `DELETE rooms/<room>/<member>`. */
import type { Api, ApiResult, Task } from 'slphost/rtclib';
import type { Rooms } from './rooms.ts';

const codes = {
  100: { status: 404, msg: 'Room Not Exist' },
  101: { status: 404, msg: 'User Not Exist' },
};
const BAD_URI: ApiResult = { code: 1 };
const PAGE = 5000;

export function apiInstance(task: Task<Rooms>): Api {
  const rooms = task.getCtx();
  return {
    get(req) {
      const [collection, room, ...rest] = req.segments;
      if (collection !== 'rooms' || rest.length > 0) return BAD_URI;
      if (room === undefined) return { code: 0, body: { rooms: list(rooms, req.query.after ?? '') } };
      const members = rooms.members(room);
      return members.length > 0 ? { code: 0, body: { room, members } } : { code: 100, codes };
    },

    delete(req) {
      const [collection, room = '', member, ...rest] = req.segments;
      if (collection !== 'rooms' || member === undefined || rest.length > 0) return BAD_URI;
      if (!rooms.has(room, member)) return { code: rooms.members(room).length > 0 ? 101 : 100, codes };
      rooms.leave(room, member);
      return { code: 0 };
    },
  };
}

function list(rooms: Rooms, after: string): string[] {
  rooms.sweep();
  return [...rooms.all.keys()]
    .filter((room) => room > after)
    .sort()
    .slice(0, PAGE);
}
