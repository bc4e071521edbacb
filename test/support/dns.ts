import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';

const [A, SRV] = [1, 33];
const words = (...numbers) => Buffer.from(numbers.flatMap((number) => [number >> 8, number & 255]));
const labels = (name) =>
  Buffer.concat([...name.split('.'), ''].map((part) => Buffer.from([part.length, ...Buffer.from(part)])));

/**
 * A name server on loopback. `zone` gives a name its IPv4 address, or its SRV records as `[priority, port, target]`.
 * A name that it gives `null` gets SERVFAIL.
 */
export async function startDns(zone) {
  const socket = createSocket('udp4').bind(0, '127.0.0.1');
  await once(socket, 'listening');
  onTestFinished(() => void socket.close());
  socket.on('message', (query, { port }) => {
    const parts = [];
    let at = 12;
    for (; query[at] > 0; at += query[at] + 1) parts.push(query.toString('latin1', at + 1, at + 1 + query[at]));
    const [entry, type] = [zone[parts.join('.').toLowerCase()], query.readUInt16BE(at + 1)];
    const records =
      type === A && typeof entry === 'string'
        ? [Buffer.from(entry.split('.').map(Number))]
        : type === SRV && Array.isArray(entry)
          ? entry.map(([priority, port, target]) => Buffer.concat([words(priority, 0, port), labels(target)]))
          : [];
    const head = words(
      query.readUInt16BE(0),
      entry ? 0x8580 : entry === null ? 0x8582 : 0x8583,
      1,
      records.length,
      0,
      0,
    );
    const answers = records.flatMap((data) => [words(0xc00c, type, 1, 0, 0, data.length), data]);
    socket.send(Buffer.concat([head, query.subarray(12, at + 5), ...answers]), port, '127.0.0.1');
  });
  return `127.0.0.1:${socket.address().port}`;
}
