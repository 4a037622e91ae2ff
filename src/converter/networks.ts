import ipaddr from 'ipaddr.js';
import { addressBytes } from '../packet/address.ts';

/** A set of CIDR networks. It is asked for every SYN of a flood, so it compares bytes and allocates nothing. */
export class Networks {
  private readonly prefixes: readonly { bytes: readonly number[]; bits: number }[];

  constructor(cidrs: readonly string[]) {
    this.prefixes = cidrs.map((cidr) => {
      const [address, bits] = ipaddr.parseCIDR(cidr);
      return { bytes: address.toByteArray(), bits };
    });
  }

  has(address: string): boolean {
    return this.prefixLength(addressBytes(address)) !== undefined;
  }

  /** The length of the first network that holds the address. */
  prefixLength(address: Uint8Array): number | undefined {
    for (const { bytes, bits } of this.prefixes) {
      if (bytes.length === address.length && samePrefix(bytes, address, bits)) return bits;
    }
    return undefined;
  }
}

function samePrefix(a: readonly number[], b: Uint8Array, bits: number): boolean {
  for (let i = 0; bits > 0; i++, bits -= 8) {
    if ((a[i]! ^ b[i]!) >> Math.max(0, 8 - bits)) return false;
  }
  return true;
}
