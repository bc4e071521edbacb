import { PassThrough } from 'node:stream';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { Sender } from 'ws';
import { writeTextFrames } from '../../../src/endpoints/jsip/text-frames.ts';

/** About the lengths, in characters or in bytes, at which a header grows. */
const text = fc
  .tuple(
    fc.constantFrom('x', 'é', '€', '😀'),
    fc.constantFrom(0, 41, 62, 124, 21_844, 32_766, 65_534, 400_000),
    fc.nat(2),
  )
  .map(([character, count, more]) => character.repeat(count) + '.'.repeat(more));

test('texts are framed as ws frames them', () => {
  const property = fc.property(fc.array(text, { minLength: 1, maxLength: 5 }), (texts) => {
    const socket = new PassThrough();
    writeTextFrames(socket, texts);
    const frames = texts.flatMap((each) => Sender.frame(Buffer.from(each), { fin: true, opcode: 1 }));
    expect(socket.read().equals(Buffer.concat(frames))).toBe(true);
  });
  fc.assert(property, { seed: 6455, numRuns: 200 });
});
