// Joins the fragments of datagrams that were too large for one frame.
import { type DataFrame, MAX_PAYLOAD } from './wire.ts';

/** Of one session's unfinished datagrams. Beyond either the oldest is dropped. */
const MAX_DATAGRAMS = 256;
const MAX_BYTES = 512 * 1024;

interface Unfinished {
  readonly parts: Uint8Array[];
  missing: number;
  bytes: number;
}

export class Reassembler {
  private readonly unfinished = new Map<string, Unfinished>();
  private bytes = 0;

  /** Returns the datagram once it is whole. Fragments have consecutive sequence numbers. */
  add({ flow, sequence, index, count, payload }: DataFrame): Uint8Array | undefined {
    const key = `${flow} ${(sequence - index) >>> 0} ${count}`;
    const datagram = this.unfinished.get(key) ?? { parts: [], missing: count, bytes: 0 };
    if (datagram.parts[index]) return undefined;
    this.unfinished.set(key, datagram);
    datagram.parts[index] = new Uint8Array(payload);
    datagram.bytes += payload.length;
    this.bytes += payload.length;
    if (--datagram.missing === 0) {
      this.remove(key);
      return datagram.bytes <= MAX_PAYLOAD ? Buffer.concat(datagram.parts) : undefined;
    }
    while (this.unfinished.size > MAX_DATAGRAMS || this.bytes > MAX_BYTES) {
      this.remove(this.unfinished.keys().next().value!);
    }
    return undefined;
  }

  private remove(key: string): void {
    this.bytes -= this.unfinished.get(key)!.bytes;
    this.unfinished.delete(key);
  }
}
