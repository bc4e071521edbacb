import { randomUUID } from 'node:crypto';
import { originalPositionFor, TraceMap } from '@jridgewell/trace-mapping';

/** Rewrites positions in a plugin's bundle as positions in its author's files, in any text that leaves the isolate. */
export class StackMapper {
  /** The bundle's name in stack traces. It is random, so that no client's text is mistaken for a position. */
  readonly scriptName = `bundle-${randomUUID()}`;
  #map: string | TraceMap;

  constructor(sourceMap: string) {
    this.#map = sourceMap;
  }

  /** The result is as safe inside a JSON string as the text was. */
  rewrite(text: string): string {
    if (!text.includes(this.scriptName)) return text;
    const map = typeof this.#map === 'string' ? (this.#map = new TraceMap(this.#map)) : this.#map;
    return text.replace(
      new RegExp(`${this.scriptName}:([1-9]\\d{0,8}):([1-9]\\d{0,8})`, 'g'),
      (_, line: string, column: string) => {
        const at = originalPositionFor(map, { line: Number(line), column: Number(column) - 1 });
        return at.source === null
          ? 'generated code'
          : `${JSON.stringify(at.source).slice(1, -1)}:${at.line}:${at.column + 1}`;
      },
    );
  }
}
