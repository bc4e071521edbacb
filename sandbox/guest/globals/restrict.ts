/** Removes what takes memory that the isolate's limit does not count, or runs code outside a turn. */
export function restrictGlobals(): void {
  for (const name of ['WebAssembly', 'SharedArrayBuffer', 'Atomics', 'FinalizationRegistry']) {
    Reflect.deleteProperty(globalThis, name);
  }

  // Captured now, since a plugin that replaced `Reflect.construct` would be handed the real constructor.
  const { construct } = Reflect;
  const fixedOnly = new Proxy(ArrayBuffer, {
    __proto__: null,
    construct(target, values: unknown[], newTarget) {
      const options = values[1] as { maxByteLength?: number } | null | undefined;
      if (options?.maxByteLength !== undefined)
        throw new TypeError('a resizable ArrayBuffer is not available in a plugin');
      return construct(target, [values[0]], newTarget) as ArrayBuffer;
    },
  } as ProxyHandler<ArrayBufferConstructor>);
  Reflect.deleteProperty(ArrayBuffer.prototype, 'resize');
  ArrayBuffer.prototype.constructor = fixedOnly;
  globalThis.ArrayBuffer = fixedOnly;
}
