// IPv4 addresses inside IPv6 ones: a NAT64's prefix is discovered after RFC 7050, and used after RFC 6052.
import { addressBytes, readAddress } from './address.ts';

/** Has only IPv4 addresses, so any IPv6 answer for it was made up by the network's DNS64. */
export const IPV4_ONLY_NAME = 'ipv4only.arpa';
const WELL_KNOWN_ADDRESSES = ['192.0.0.170', '192.0.0.171'];
const PREFIX_BYTES = [12, 8, 7, 6, 5, 4];
/** Always zero, so an embedded address skips it. */
const RESERVED_BYTE = 8;

export type Nat64Prefix = Uint8Array;

export function findPrefix(answers: readonly string[]): Nat64Prefix | undefined {
  for (const answer of answers) {
    for (const length of PREFIX_BYTES) {
      const prefix = addressBytes(answer).slice(0, length);
      if (WELL_KNOWN_ADDRESSES.some((known) => synthesize(prefix, known) === answer)) return prefix;
    }
  }
  return undefined;
}

export function synthesize(prefix: Nat64Prefix, ipv4: string): string {
  const bytes = new Uint8Array(16);
  bytes.set(prefix);
  const embedded = addressBytes(ipv4);
  positions(prefix).forEach((position, index) => (bytes[position] = embedded[index]!));
  return readAddress(bytes, 0, 6);
}

/** The IPv4 address inside one that has this prefix. */
export function extract(prefix: Nat64Prefix, address: string): string | undefined {
  const bytes = addressBytes(address);
  if (bytes.length !== 16 || prefix.some((byte, index) => bytes[index] !== byte)) return undefined;
  return positions(prefix)
    .map((position) => bytes[position])
    .join('.');
}

function positions({ length }: Nat64Prefix): number[] {
  return [0, 1, 2, 3, 4]
    .map((offset) => length + offset)
    .filter((position) => position !== RESERVED_BYTE)
    .slice(0, 4);
}
