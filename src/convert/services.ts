// Destinations that a Plait converter serves itself. They lie in the discard prefix of RFC 6666, which leads
// nowhere, so any other converter simply fails to reach them. They work whatever family the client's links have.
import { addressBytes, type Endpoint, readAddress } from '../packet/address.ts';

const SERVICE_ADDRESS = '100::';

/** Sends bytes as fast as they are taken, until the client aborts or `SPEED_TEST_LIMIT_MS` has passed. */
export const SPEED_TEST_DOWNLOAD: Endpoint = { address: SERVICE_ADDRESS, port: 19 };
/** Discards what it gets, and every 100 ms sends the count of bytes so far as a 64-bit big-endian number. */
export const SPEED_TEST_UPLOAD: Endpoint = { address: SERVICE_ADDRESS, port: 9 };
export const SPEED_TEST_LIMIT_MS = 30_000;

/** The converter's resolver, for enrolled devices: DNS as over TCP, with answers in any order (RFC 7766). */
export const NAME_SERVICE: Endpoint = { address: SERVICE_ADDRESS, port: 53 };

/** Carries PCP, and notices of incoming connections. See mapping-channel.ts. */
export const MAPPING_CHANNEL: Endpoint = { address: SERVICE_ADDRESS, port: 5351 };

/** Carries the frames of a datagram session where UDP is blocked. */
export const DATAGRAM_STREAM: Endpoint = { address: SERVICE_ADDRESS, port: 17 };

/** Sends each datagram of a session back. It is IPv4's dummy address (RFC 7600), since not every host has IPv6. */
export const DATAGRAM_ECHO: Endpoint = { address: '192.0.0.8', port: 7 };

export const TICKET_LENGTH = 8;
const PICKUP_PORT = 1;

/** Where a client connects to be joined to an incoming connection. The ticket is the address's second half. */
export function pickupEndpoint(ticket: Uint8Array): Endpoint {
  const address = Uint8Array.from(addressBytes(SERVICE_ADDRESS));
  address.set(ticket, address.length - TICKET_LENGTH);
  return { address: readAddress(address, 0, 6), port: PICKUP_PORT };
}

export function isServiceAddress(address: string): boolean {
  return address.startsWith(SERVICE_ADDRESS);
}
