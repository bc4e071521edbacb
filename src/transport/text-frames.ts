const FINAL_TEXT = 0x81;

const headerSize = (length: number): number => (length < 126 ? 2 : length < 65536 ? 4 : 10);

/** A server's text frames (RFC 6455 §5.2) in one buffer. `ws.send` makes two writes for each, which is slower. */
export function textFrames(texts: readonly string[]): Buffer {
  const lengths = texts.map((text) => Buffer.byteLength(text));
  const frames = Buffer.allocUnsafe(lengths.reduce((size, length) => size + headerSize(length) + length, 0));
  let at = 0;
  lengths.forEach((length, index) => {
    frames[at] = FINAL_TEXT;
    frames[at + 1] = length < 126 ? length : length < 65536 ? 126 : 127;
    if (length >= 65536) frames.writeBigUInt64BE(BigInt(length), at + 2);
    else if (length >= 126) frames.writeUInt16BE(length, at + 2);
    at += headerSize(length);
    at += frames.write(texts[index] as string, at);
  });
  return frames;
}
