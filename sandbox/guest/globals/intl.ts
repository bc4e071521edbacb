/**
 * An `Intl` object is small on the heap, and holds kilobytes in ICU that V8 does not know of. So each one is given an
 * `ArrayBuffer` of about that size. The buffer counts against the isolate's limit, and makes V8 collect garbage in time.
 */

const KIB = 1024;

/** What ICU holds for one object after use, as measured with costly locales, calendars and options. */
const SIZES: Record<string, number> = {
  DateTimeFormat: 84 * KIB,
  DisplayNames: 42 * KIB,
  NumberFormat: 36 * KIB,
  PluralRules: 12 * KIB,
  RelativeTimeFormat: 12 * KIB,
  Segmenter: 8 * KIB,
};
const USUAL_SIZE = 4 * KIB;

// These are captured now, since a plugin could replace them.
const { apply, construct, get, set } = Reflect;
const [Wrapper, ITERATOR] = [Proxy, Symbol.iterator];
const Ballast = ArrayBuffer;
const attach = WeakMap.prototype.set.bind(new WeakMap()) as (object: unknown, ballast: ArrayBuffer) => void;

type Method = (...values: unknown[]) => unknown;

function weighted<Made>(made: Made, bytes: number): Made {
  attach(made, new Ballast(bytes));
  return made;
}

function wrap(owner: object, key: PropertyKey, handler: ProxyHandler<Method>): Method {
  const wrapped = new Wrapper(get(owner, key) as Method, { __proto__: null, ...handler } as ProxyHandler<Method>);
  set(owner, key, wrapped);
  return wrapped;
}

export function accountForIntl(): void {
  Reflect.deleteProperty(Intl, 'v8BreakIterator');
  for (const name of Object.getOwnPropertyNames(Intl).filter((each) => /^[A-Z]/.test(each))) {
    const bytes = SIZES[name] ?? USUAL_SIZE;
    const wrapped = wrap(Intl, name, {
      construct: (target, values, newTarget) => weighted(construct(target, values, newTarget) as object, bytes),
      // Called on an object, the older constructors would hide the new one inside it, where it could shed its buffer.
      apply: (target, _this, values) => weighted(apply(target, undefined, values), bytes),
    });
    (wrapped.prototype as { constructor: unknown }).constructor = wrapped;
  }
  for (const name of ['maximize', 'minimize'])
    wrap(Intl.Locale.prototype as object, name, {
      apply: (target, self, values) => weighted(apply(target, self, values), USUAL_SIZE),
    });
  accountForSegments();
  accountForFormatting();
}

/** ICU copies the text for its segments, and again for each iterator over them. */
function accountForSegments(): void {
  const sizes = new WeakMap<object, number>();
  const [noteSize, sizeOf] = [sizes.set.bind(sizes), sizes.get.bind(sizes)];
  const [textOf, prototypeOf] = [String, Object.getPrototypeOf];
  let isIteratorWrapped = false;
  const onIterate: ProxyHandler<Method> = {
    apply: (target, self: object, values) => weighted(apply(target, self, values), sizeOf(self) ?? 0),
  };
  wrap(Intl.Segmenter.prototype, 'segment', {
    apply(target, self, values: unknown[]) {
      const text = textOf(values[0]);
      const segments = apply(target, self, [text]) as object;
      // The prototype of segments can be reached only through one of them, and making one loads ICU's rules.
      if (!isIteratorWrapped) wrap(prototypeOf(segments) as object, ITERATOR, onIterate);
      isIteratorWrapped = true;
      noteSize(segments, 2 * text.length + USUAL_SIZE);
      return weighted(segments, 2 * text.length + USUAL_SIZE);
    },
  });
}

/** Given options, these methods make a formatter that nobody keeps. A buffer that nobody keeps gets it collected. */
function accountForFormatting(): void {
  const discarding = (bytes: number, optionsAt: number): ProxyHandler<Method> => ({
    apply(target, self, values: unknown[]) {
      if (values[optionsAt - 1] !== undefined || values[optionsAt] !== undefined) new Ballast(bytes);
      return apply(target, self, values);
    },
  });
  for (const name of ['toLocaleString', 'toLocaleDateString', 'toLocaleTimeString'])
    wrap(Date.prototype, name, discarding(SIZES.DateTimeFormat ?? USUAL_SIZE, 1));
  for (const { prototype } of [Number, BigInt]) wrap(prototype, 'toLocaleString', discarding(USUAL_SIZE, 1));
  wrap(String.prototype, 'localeCompare', discarding(USUAL_SIZE, 2));
}
