// AES-256-GCM as Noise uses it (section 12.4). Electron's BoringSSL gives node:crypto no ChaCha20-Poly1305.
import { createCipheriv, createDecipheriv, createSecretKey, type KeyObject } from 'node:crypto';

export const TAG_LENGTH = 16;
export const NONCE_LENGTH = 12;
/** A nonce is a big-endian count. Ours never pass 32 bits. */
export const NONCE_COUNT_AT = NONCE_LENGTH - 4;

const ALGORITHM = 'aes-256-gcm';

/** One key, for one direction. */
export interface Aead {
  /** Encrypts `input[start..end]` to `output[at..]`, and puts the tag behind it. */
  seal(count: number, input: Buffer, start: number, end: number, output: Buffer, at: number): void;
  /** The reverse. If it returns false, the output is not to be read. */
  open(count: number, input: Buffer, start: number, end: number, output: Buffer, at: number): boolean;
  /** Gives the key up. */
  destroy(): void;
}

export class NodeAead implements Aead {
  private readonly key: KeyObject;
  private readonly nonce = Buffer.alloc(NONCE_LENGTH);

  constructor(
    key: Uint8Array,
    private readonly associatedData?: Uint8Array,
  ) {
    this.key = createSecretKey(key);
  }

  seal(count: number, input: Buffer, start: number, end: number, output: Buffer, at: number): void {
    this.nonce.writeUInt32BE(count, NONCE_COUNT_AT);
    const cipher = createCipheriv(ALGORITHM, this.key, this.nonce);
    if (this.associatedData) cipher.setAAD(this.associatedData);
    output.set(cipher.update(input.subarray(start, end)), at);
    cipher.final();
    output.set(cipher.getAuthTag(), at + end - start);
  }

  open(count: number, input: Buffer, start: number, end: number, output: Buffer, at: number): boolean {
    this.nonce.writeUInt32BE(count, NONCE_COUNT_AT);
    const decipher = createDecipheriv(ALGORITHM, this.key, this.nonce, { authTagLength: TAG_LENGTH });
    if (this.associatedData) decipher.setAAD(this.associatedData);
    decipher.setAuthTag(input.subarray(end - TAG_LENGTH, end));
    output.set(decipher.update(input.subarray(start, end - TAG_LENGTH)), at);
    try {
      decipher.final();
      return true;
    } catch {
      return false;
    }
  }

  /** Node wipes the key when it collects it. */
  destroy(): void {}
}
