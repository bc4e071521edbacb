interface Channel {
  send?(message: object): unknown;
  on(event: string, listener: (packet: Packet) => void): unknown;
}

type Packet = { id: number; method: string; argument: unknown } | { id: number; result?: unknown; error?: string };

export type Caller = <Result>(method: string, argument?: unknown) => Promise<Result>;

/** Remote calls in both directions over a child process's channel. Pending calls fail when the channel closes. */
export function connectCalls(channel: Channel, served: Record<string, (argument: never) => unknown>): Caller {
  const pending = new Map<number, { resolve: (result: never) => void; reject: (error: Error) => void }>();
  let lastId = 0;
  let isOpen = true;
  const send = (packet: Packet): unknown => isOpen && channel.send?.(packet);

  channel.on('message', (packet: Packet) => {
    const { id } = packet;
    if ('method' in packet) {
      new Promise((resolve) => resolve(served[packet.method]?.(packet.argument as never))).then(
        (result) => send({ id, result }),
        (error: unknown) => send({ id, error: (error as Error).message }),
      );
      return;
    }
    if (packet.error === undefined) pending.get(id)?.resolve(packet.result as never);
    else pending.get(id)?.reject(new Error(packet.error));
    pending.delete(id);
  });
  channel.on('disconnect', () => {
    isOpen = false;
    for (const { reject } of pending.values()) reject(new Error("the test's host has ended"));
  });

  return (method, argument) =>
    new Promise((resolve, reject) => {
      if (!isOpen) throw new Error("the test's host has ended");
      pending.set(++lastId, { resolve, reject });
      send({ id: lastId, method, argument });
    });
}
