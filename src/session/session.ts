// The keys from one handshake, and how long they may be used.
import type { Aead } from './aead.ts';
import type { Environment } from './environment.ts';
import type { TransportKeys } from './noise.ts';
import { ReplayWindow } from './replay-window.ts';
import { type Control, INDEX_AT, type PacketType, Sealed } from './wire.ts';

/** Keys are replaced this long after they first carried something, as WireGuard's are. */
export const REKEY_AFTER_MS = 120_000;
/** Keys that have carried nothing have nothing to give away, so an idle laptop stays ready at little cost. */
export const REKEY_UNUSED_AFTER_MS = 3_600_000;
/** How much longer keys serve while no handshake succeeds. */
export const GRACE_MS = 480_000;
/** For both directions together. */
export const REKEY_AFTER_PACKETS = 2 ** 23;
/** For each direction. It keeps AES-GCM within the margin of RFC 9001 appendix B.1 at our packets' size. */
export const MAX_PACKETS = 2 ** 26;
/** How long replaced keys still open packets that were on their way. */
export const OVERLAP_MS = 5000;

/** `newest` and `late` are authentic. */
export type Opened = 'newest' | 'late' | 'replayed' | 'forged';

export class Session {
  readonly createdAt: number;
  /** When it should be replaced. */
  rekeyAt: number;
  private readonly sender: Aead;
  private readonly receiver: Aead;
  private readonly window = new ReplayWindow();
  private sent = 0;

  constructor(
    environment: Environment,
    keys: TransportKeys,
    private readonly type: PacketType,
    readonly localIndex: number,
    readonly remoteIndex: number,
  ) {
    this.createdAt = environment.now();
    this.rekeyAt = this.createdAt + REKEY_UNUSED_AFTER_MS;
    this.sender = environment.createAead(keys.send);
    this.receiver = environment.createAead(keys.receive);
    keys.send.fill(0);
    keys.receive.fill(0);
  }

  get expiresAt(): number {
    return this.rekeyAt + GRACE_MS;
  }

  isUsable(now: number): boolean {
    return now < this.expiresAt && this.sent < MAX_PACKETS;
  }

  isDue(now: number): boolean {
    return now >= this.rekeyAt || this.sent + this.window.newest >= REKEY_AFTER_PACKETS;
  }

  /** It carries something for others. True if that brings `rekeyAt` forward. */
  noteUse(now: number): boolean {
    if (this.rekeyAt <= now + REKEY_AFTER_MS) return false;
    this.rekeyAt = now + REKEY_AFTER_MS;
    return true;
  }

  /** Writes the packet for `plaintext[start..end]` at `output[at]`, and returns where it ends. */
  seal(plaintext: Buffer, start: number, end: number, output: Buffer, at: number): number {
    output[at] = this.type;
    output.writeInt32BE(this.remoteIndex, at + INDEX_AT);
    output.writeUInt32BE(this.sent, at + Sealed.count);
    this.sender.seal(this.sent++, plaintext, start, end, output, at + Sealed.ciphertext);
    return at + end - start + Sealed.overhead;
  }

  sealControl(control: Control, body: Uint8Array = new Uint8Array()): Buffer {
    const plaintext = Buffer.concat([Uint8Array.of(control), body]);
    const packet = Buffer.alloc(plaintext.length + Sealed.overhead);
    this.seal(plaintext, 0, plaintext.length, packet, 0);
    return packet;
  }

  /** Writes the plaintext of the packet `bytes[start..end]` at `output[at]`. */
  open(bytes: Buffer, start: number, end: number, output: Buffer, at: number): Opened {
    const count = bytes.readUInt32BE(start + Sealed.count);
    if (!this.window.allows(count)) return 'replayed';
    if (!this.receiver.open(count, bytes, start + Sealed.ciphertext, end, output, at)) return 'forged';
    this.window.add(count);
    return count === this.window.newest ? 'newest' : 'late';
  }

  destroy(): void {
    this.sender.destroy();
    this.receiver.destroy();
  }
}
