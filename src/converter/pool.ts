// Which of the converter's addresses a client gets: always the same one (RFC 6888 REQ-2, "paired").
import { type Family, familyOf } from '../packet/address.ts';

export class AddressPool {
  private readonly entries: readonly { address: string; family: Family; seed: number }[];

  constructor(addresses: readonly string[]) {
    this.entries = addresses.map((address) => ({ address, family: familyOf(address), seed: hash(address) }));
  }

  /** Rendezvous hashing: it needs no table, outlasts a restart, and moves few clients when the pool changes. */
  addressFor(client: string, family: Family): string | undefined {
    const key = hash(client);
    let best: string | undefined;
    let bestScore = -1;
    for (const entry of this.entries) {
      const score = mix(key ^ entry.seed);
      if (entry.family === family && score > bestScore) [best, bestScore] = [entry.address, score];
    }
    return best;
  }
}

function hash(text: string): number {
  let value = 0;
  for (let i = 0; i < text.length; i++) value = mix(value + text.charCodeAt(i));
  return value;
}

/** MurmurHash3's finaliser: each bit of the input changes half of the output's. */
function mix(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  value = Math.imul(value ^ (value >>> 13), 0xc2b2ae35);
  return (value ^ (value >>> 16)) >>> 0;
}
