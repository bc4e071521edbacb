const RealDate = Date;

export const wallClock = RealDate.now;

/** Moves `Date` along with a clock that a test has advanced. */
export function skewDate(ms: number): void {
  const now = (): number => wallClock() + ms;
  globalThis.Date = new Proxy(RealDate, {
    construct: (target, values, newTarget) =>
      Reflect.construct(target, values.length > 0 ? values : [now()], newTarget) as Date,
    get: (target, key) => (key === 'now' ? now : (Reflect.get(target, key) as unknown)),
  });
}
