import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';
import { showAddress, type Address } from '../config/units.ts';
import { OperatorError } from '../operator-error.ts';

const CAUSES: Record<string, string> = {
  EADDRINUSE: 'the port is in use',
  EACCES: 'this user may not open the port',
  EADDRNOTAVAIL: 'this machine has no such address',
  ENOTFOUND: 'the host name does not resolve',
};

/** Returns the address really bound, which differs when the port is 0. `key` names the setting, for the error. */
export async function listen(server: Server, address: Address, key: string): Promise<Address> {
  try {
    await once(server.listen({ ...address, backlog: 4096 }), 'listening');
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    throw new OperatorError(`cannot listen on ${showAddress(address)} (${key}): ${CAUSES[code] ?? message}`);
  }
  return { host: address.host, port: (server.address() as AddressInfo).port };
}
