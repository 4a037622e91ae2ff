// What follows from the two keys (RFC 8684 sections 3.1 and 3.2). Version 0 is the same with SHA-1.
import { createHmac, hash, timingSafeEqual } from 'node:crypto';
import { addressBytes } from '../../packet/address.ts';
import { u32 } from '../../packet/bytes.ts';
import type { WireDsn } from '../../packet/dss.ts';
import { type AddAddress, FieldLength } from '../../packet/mptcp-option.ts';

export type Version = 0 | 1;

export const KEY_LENGTH: number = FieldLength.key;
const ALGORITHMS = ['sha1', 'sha256'] as const;

export class Key {
  constructor(
    /** What MP_CAPABLE carries. In a standard handshake it is also the `secret` and the `closeProof`. */
    readonly bytes: Uint8Array,
    readonly secret: Uint8Array,
    /** The number by which a stack finds the connection. */
    readonly token: number,
    readonly idsn: WireDsn,
    /** `bytes` is only a token, and MP_JOIN carries all of it. */
    private readonly wideToken: boolean,
  ) {}

  /** What MP_JOIN carries. */
  get joinToken(): Uint8Array {
    const { token } = this;
    return this.wideToken ? this.bytes : Uint8Array.of(token >>> 24, token >>> 16, token >>> 8, token);
  }

  /** What MP_FASTCLOSE carries. */
  get closeProof(): Uint8Array {
    return this.secret === this.bytes ? this.bytes : hash('sha256', this.secret, 'buffer').subarray(0, KEY_LENGTH);
  }

  /** The same token and sequence numbers, with a key that never crosses the wire. */
  withSecret(material: Uint8Array, dialler: boolean): Key {
    const secret = createHmac('sha256', material)
      .update(dialler ? 'mptcp key a' : 'mptcp key b')
      .update(this.bytes)
      .digest();
    // A copy, since a digest holds memory outside the heap, and this lives as long as the connection.
    return new Key(this.bytes, new Uint8Array(secret), this.token, this.idsn, this.wideToken);
  }
}

export interface KeyPair {
  readonly local: Key;
  readonly remote: Key;
}

export function tokenOf(joinToken: Uint8Array): number {
  return u32(joinToken, joinToken.length - FieldLength.token);
}

export function deriveKey(version: Version, bytes: Uint8Array): Key {
  const digest = hash(ALGORITHMS[version], bytes, 'buffer');
  return new Key(bytes, bytes, u32(digest, 0), dsnAt(digest, digest.length - FieldLength.dsn), false);
}

/** draft-paasch-mptcp-application-authentication: `bytes` is only a token, and the key comes from `secret`. */
export function deriveFromToken(bytes: Uint8Array, secret: Uint8Array, dialler: boolean): Key {
  const idsn = dsnAt(hash('sha256', bytes, 'buffer'), 0);
  return new Key(bytes, bytes, tokenOf(bytes), idsn, true).withSecret(secret, dialler);
}

function dsnAt(digest: Uint8Array, at: number): WireDsn {
  return { high: u32(digest, at), low: u32(digest, at + FieldLength.dsn / 2), wide: true };
}

/** The HMAC that `sender` makes for `receiver`, not yet truncated. */
export function sign(version: Version, sender: Key, receiver: Key, ...message: Uint8Array[]): Buffer {
  const hmac = createHmac(ALGORITHMS[version], Buffer.concat([sender.secret, receiver.secret]));
  for (const part of message) hmac.update(part);
  return hmac.digest();
}

type SignedAddress = Pick<AddAddress, 'id' | 'address' | 'port' | 'trusted'>;

/** RFC 8684 section 3.4.1. Unlike a join's, this HMAC keeps its rightmost bits. */
export function signAddress(sender: Key, receiver: Key, { id, address, port, trusted }: SignedAddress): Uint8Array {
  const tail = Uint8Array.of(port >> 8, port, ...(trusted ? [1] : []));
  return sign(1, sender, receiver, Uint8Array.of(id), addressBytes(address), tail).subarray(-FieldLength.shortHmac);
}

export function sameSecret(a: Uint8Array | undefined, b: Uint8Array): boolean {
  // Given the arrays themselves, Node would move each out of the heap for good, which is slow and takes more memory.
  return a?.length === b.length && timingSafeEqual(Buffer.from(a), Buffer.from(b));
}
