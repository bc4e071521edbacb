/** For each room, when each membership runs out, in the milliseconds of `Date.now()`. */
export type Memberships = Map<string, Map<string, number>>;

export const MAX_MEMBERSHIPS = 50_000;
export const MAX_ROOM_SIZE = 1000;

/** Who is in which room. A membership that has run out is dropped when it is next looked at, or by `sweep`. */
export class Rooms {
  readonly all: Memberships;
  #count = 0;

  constructor(saved: Memberships = new Map()) {
    this.all = saved;
    for (const members of saved.values()) this.#count += members.size;
  }

  /** Empty if there is no such room. */
  members(room: string): string[] {
    const now = Date.now();
    for (const [member, until] of this.all.get(room) ?? []) if (until <= now) this.leave(room, member);
    return [...(this.all.get(room)?.keys() ?? [])];
  }

  has(room: string, member: string): boolean {
    return (this.all.get(room)?.get(member) ?? 0) > Date.now();
  }

  /** Joins or renews. Returns `false` if there is no place. */
  join(room: string, member: string, seconds: number): boolean {
    if (!this.all.get(room)?.has(member)) {
      if (this.members(room).length >= MAX_ROOM_SIZE || this.#count >= MAX_MEMBERSHIPS) return false;
      this.#count++;
    }
    const members = this.all.get(room) ?? new Map<string, number>();
    this.all.set(room, members.set(member, Math.min(Date.now() + seconds * 1000, Number.MAX_SAFE_INTEGER)));
    return true;
  }

  leave(room: string, member: string): void {
    const members = this.all.get(room);
    if (members?.delete(member)) this.#count--;
    if (members?.size === 0) this.all.delete(room);
  }

  sweep(): void {
    for (const room of this.all.keys()) this.members(room);
  }
}
