import { type EventEmitter, once } from 'node:events';
import { networkInterfaces } from 'node:os';
import { codeOf, messageOf } from '../host/text.ts';
import { canonicalAddress, type Endpoint, familyOf, formatEndpoint } from '../packet/address.ts';

const CAUSES: Readonly<Record<string, string>> = {
  EADDRINUSE: 'another program uses that port',
  EADDRNOTAVAIL: "that is not one of this host's addresses",
  EACCES: 'that port needs a privilege',
};

/** Waits for an ordinary socket to be bound, and names the setting to change if it cannot be. */
export async function bound(socket: EventEmitter, setting: string, endpoint: Endpoint): Promise<void> {
  try {
    await once(socket, 'listening');
  } catch (error) {
    const cause = CAUSES[codeOf(error) ?? ''] ?? messageOf(error);
    throw new Error(`Cannot listen on ${formatEndpoint(endpoint)}: ${cause}. Change "${setting}".`, { cause: error });
  }
  // A later error costs one connection or datagram, not the socket.
  socket.on('error', () => {});
}

/** The usual slip on a cloud server is to put its public address in `listen`. Any other error passes unchanged. */
export function explainForeignAddress(error: unknown, listen: readonly Endpoint[]): unknown {
  if (!(error instanceof Error) || codeOf(error.cause) !== 'EADDRNOTAVAIL') return error;
  const own = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
  const foreign = listen.find(({ address }) => !own.some((entry) => canonicalAddress(entry.address) === address));
  if (!foreign) return error;
  const { address } = foreign;
  const inside = own.find((entry) => !entry.internal && !entry.scopeid && entry.family === `IPv${familyOf(address)}`);
  const entry = `{ "address": "${inside?.address ?? 'ITS-OWN-ADDRESS'}", "publicAddress": "${address}" }`;
  const remedy = `If a NAT leads it here, as on most cloud servers, write this in "listen": ${entry}`;
  return new Error(`Cannot listen on ${address}: that is not one of this host's addresses.\n${remedy}`, {
    cause: error,
  });
}
