/** Diameter messages (RFC 6733 §3) and AVPs (§4). An AVP that is not in our dictionary is skipped. */
import ipaddr from 'ipaddr.js';
import { AVPS, type AvpName, type Avps, type AvpType } from './dictionary.ts';

export const Flag = { request: 0x80, proxiable: 0x40, error: 0x20, retransmitted: 0x10 } as const;

export interface DiameterMessage {
  flags: number;
  command: number;
  application: number;
  hopByHop: number;
  endToEnd: number;
  avps: Avps;
}

export class DiameterError extends Error {}

export const HEADER_SIZE = 20;
const MAX_MESSAGE_SIZE = 64 * 1024;
const MAX_DEPTH = 16;
const [HAS_VENDOR, MANDATORY] = [0x80, 0x40];
/** The seconds from 1900 to 1970. NTP time wraps in 2036, and is then read as RFC 4330 §3 says. */
const NTP_OFFSET = 2_208_988_800;

type Definition = readonly [code: number, type: AvpType, vendor?: number];
const DEFINITIONS: Record<AvpName, Definition> = AVPS;
const NAMES = new Map(
  Object.entries(DEFINITIONS).map(([name, [code, , vendor = 0]]) => [`${vendor} ${code}`, name as AvpName]),
);

const padded = (length: number): number => Math.ceil(length / 4) * 4;

function words(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(4 * values.length);
  values.forEach((value, index) => bytes.writeUInt32BE(value, 4 * index));
  return bytes;
}

export function encode({ flags, command, application, hopByHop, endToEnd, avps }: DiameterMessage): Buffer {
  const body = encodeAvps(avps);
  const head = words(2 ** 24 + HEADER_SIZE + body.length, flags * 2 ** 24 + command, application, hopByHop, endToEnd);
  return Buffer.concat([head, body]);
}

function encodeAvps(avps: Avps): Buffer {
  const parts = Object.entries<unknown>(avps).flatMap(([name, values]) =>
    (values === undefined ? [] : [values].flat()).flatMap((value) => {
      const [code, type, vendor] = DEFINITIONS[name as AvpName];
      const data = encodeValue(type, value);
      const flags = (vendor ? HAS_VENDOR : 0) | (name === 'Product-Name' ? 0 : MANDATORY);
      const head = words(code, flags * 2 ** 24 + (vendor ? 12 : 8) + data.length, ...(vendor ? [vendor] : []));
      return [head, data, Buffer.alloc(padded(data.length) - data.length)];
    }),
  );
  return Buffer.concat(parts);
}

function encodeValue(type: AvpType, value: unknown): Buffer {
  switch (type) {
    case 'number':
      return words(value as number);
    case 'integer':
      return words((value as number) >>> 0);
    case 'opaque':
      return Buffer.from(value as string, 'hex');
    case 'time':
      return words((Math.floor((value as number) / 1000) + NTP_OFFSET) % 2 ** 32);
    case 'text':
      return Buffer.from(value as string);
    case 'address': {
      const bytes = ipaddr.process(value as string).toByteArray();
      return Buffer.from([0, bytes.length === 4 ? 1 : 2, ...bytes]);
    }
    case 'group':
      return encodeAvps(value as Avps);
  }
}

/** The length that a message's first four bytes declare. */
function lengthOf(bytes: Buffer): number {
  if (bytes.length < 4) throw new DiameterError('the message is shorter than its header');
  if (bytes[0] !== 1) throw new DiameterError(`the version is ${bytes[0]}, not 1`);
  const length = bytes.readUIntBE(1, 3);
  if (length < HEADER_SIZE || length > MAX_MESSAGE_SIZE || length % 4 !== 0)
    throw new DiameterError(`a message cannot be ${length} bytes long`);
  return length;
}

/** Throws nothing but {@link DiameterError}, whatever the bytes are. */
export function decode(bytes: Buffer): DiameterMessage {
  if (lengthOf(bytes) !== bytes.length) throw new DiameterError('the message is not as long as it says');
  return {
    flags: bytes.readUInt8(4),
    command: bytes.readUIntBE(5, 3),
    application: bytes.readUInt32BE(8),
    hopByHop: bytes.readUInt32BE(12),
    endToEnd: bytes.readUInt32BE(16),
    avps: decodeAvps(bytes.subarray(HEADER_SIZE), 0),
  };
}

function decodeAvps(bytes: Buffer, depth: number): Avps {
  if (depth > MAX_DEPTH) throw new DiameterError(`AVPs nest more than ${MAX_DEPTH} deep`);
  const avps: Record<string, unknown> = {};
  for (let at = 0; at < bytes.length;) {
    if (bytes.length - at < 8) throw new DiameterError("an AVP's header is cut short");
    const code = bytes.readUInt32BE(at);
    const headSize = bytes.readUInt8(at + 4) & HAS_VENDOR ? 12 : 8;
    const length = bytes.readUIntBE(at + 5, 3);
    if (length < headSize || at + length > bytes.length)
      throw new DiameterError(`AVP ${code} cannot be ${length} bytes long`);
    const name = NAMES.get(`${headSize === 12 ? bytes.readUInt32BE(at + 8) : 0} ${code}`);
    if (name) {
      const value = decodeValue(name, bytes.subarray(at + headSize, at + length), depth);
      const before = avps[name];
      if (Array.isArray(before)) before.push(value);
      else avps[name] = before === undefined ? value : [before, value];
    }
    at += padded(length);
  }
  return avps;
}

function decodeValue(name: AvpName, data: Buffer, depth: number): unknown {
  const [, type] = DEFINITIONS[name];
  if (type === 'text') return data.toString();
  if (type === 'opaque') return data.toString('hex');
  if (type === 'group') return decodeAvps(data, depth + 1);
  if (type === 'address')
    return data.length === 6 || data.length === 18 ? ipaddr.fromByteArray([...data.subarray(2)]).toString() : '';
  if (data.length !== 4) throw new DiameterError(`${name} must be 4 bytes long`);
  if (type === 'integer') return data.readInt32BE();
  const number = data.readUInt32BE();
  return type === 'number' ? number : (number + (number < 2 ** 31 ? 2 ** 32 : 0) - NTP_OFFSET) * 1000;
}

/** Cuts a byte stream into messages. */
export class MessageReader {
  #rest: Buffer = Buffer.alloc(0);

  *read(chunk: Buffer): Generator<DiameterMessage> {
    this.#rest = this.#rest.length === 0 ? chunk : Buffer.concat([this.#rest, chunk]);
    while (this.#rest.length >= 4 && this.#rest.length >= lengthOf(this.#rest)) {
      const bytes = this.#rest.subarray(0, lengthOf(this.#rest));
      this.#rest = this.#rest.subarray(bytes.length);
      yield decode(bytes);
    }
  }
}
