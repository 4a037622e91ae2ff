// X25519 keys as Noise has them: 32 bytes on the wire.
import { createPrivateKey, createPublicKey, diffieHellman, generateKeyPairSync, type KeyObject } from 'node:crypto';

export const KEY_LENGTH = 32;

/** What stands before the key's bytes in PKCS #8 (RFC 8410 section 7). */
const PKCS8_PREFIX = Buffer.from('302e020100300506032b656e04220420', 'hex');
/** RFC 7748 section 4.1. */
const BASE_POINT = Buffer.alloc(KEY_LENGTH).fill(9, 0, 1);

export class KeyPair {
  readonly publicKey: Buffer;

  static generate(): KeyPair {
    return new KeyPair(generateKeyPairSync('x25519').privateKey);
  }

  static fromSecret(secret: Uint8Array): KeyPair {
    return new KeyPair(createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, secret]), format: 'der', type: 'pkcs8' }));
  }

  private constructor(private readonly privateKey: KeyObject) {
    this.publicKey = this.agree(BASE_POINT)!;
  }

  /** The shared secret. Undefined for a point of small order, which would make it zero. */
  agree(theirs: Buffer): Buffer | undefined {
    const key = { kty: 'OKP', crv: 'X25519', x: theirs.toString('base64url') };
    try {
      return diffieHellman({ privateKey: this.privateKey, publicKey: createPublicKey({ format: 'jwk', key }) });
    } catch {
      return undefined;
    }
  }
}
