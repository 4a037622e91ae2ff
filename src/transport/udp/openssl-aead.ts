// AES-256-GCM from the OpenSSL inside Node, called without node:crypto. That makes a cipher object and expands the key
// for every packet, which takes six times as long as the encryption. Node exports these functions for addons.
import koffi from 'koffi';
import { type Aead, NONCE_COUNT_AT, NONCE_LENGTH, TAG_LENGTH } from '../../session/aead.ts';

const GET_TAG = 0x10;
const SET_TAG = 0x11;
const ENCRYPT = 1;
const DECRYPT = 0;

/** Pointers pass as numbers, which cost no allocation. */
interface Evp {
  aes256Gcm(): number;
  create(): number;
  free(context: number): void;
  init(context: number, cipher: number, engine: number, key: Buffer | null, nonce: number, direction: number): number;
  update(context: number, output: number, written: number, input: number, length: number): number;
  final(context: number, output: number, written: number): number;
  control(context: number, operation: number, length: number, data: number): number;
}

/** Undefined if this build of Node does not export them. */
export function loadOpensslAead(): ((key: Buffer) => Aead) | undefined {
  try {
    const self = koffi.load(null);
    const evp: Evp = {
      aes256Gcm: self.func('uintptr_t EVP_aes_256_gcm()'),
      create: self.func('uintptr_t EVP_CIPHER_CTX_new()'),
      free: self.func('void EVP_CIPHER_CTX_free(uintptr_t)'),
      init: self.func('int EVP_CipherInit_ex(uintptr_t, uintptr_t, uintptr_t, const void *, uintptr_t, int)'),
      update: self.func('int EVP_CipherUpdate(uintptr_t, uintptr_t, uintptr_t, uintptr_t, int)'),
      final: self.func('int EVP_CipherFinal_ex(uintptr_t, uintptr_t, uintptr_t)'),
      control: self.func('int EVP_CIPHER_CTX_ctrl(uintptr_t, int, int, uintptr_t)'),
    };
    // A system that tags the top byte of its pointers makes them too large for a number.
    return Number.isSafeInteger(NONCE) ? (key) => new OpensslAead(evp, key) : undefined;
  } catch {
    return undefined;
  }
}

/** A nonce, and behind it the length that OpenSSL reports. */
const parameters = Buffer.from(new ArrayBuffer(NONCE_LENGTH + 4));
const NONCE = Number(koffi.address(parameters));
const WRITTEN = NONCE + NONCE_LENGTH;

/** Finds where a range of a buffer lies. The same buffer comes many times running, and does not move. */
class Locator {
  private bytes: Buffer | undefined;
  private address = 0;

  locate(bytes: Buffer, start: number, length: number): number {
    if (!(start >= 0 && length >= 0 && start + length <= bytes.length)) throw new RangeError('Outside the buffer.');
    if (bytes !== this.bytes) {
      // A small array lives in V8's heap, where it may move, until its `buffer` is asked for.
      this.address = Number(koffi.address(bytes.buffer)) + bytes.byteOffset;
      this.bytes = bytes;
    }
    return this.address + start;
  }
}

const inputs = new Locator();
const outputs = new Locator();

class OpensslAead implements Aead {
  /** Zero once destroyed. */
  private context: number;

  constructor(
    private readonly evp: Evp,
    key: Buffer,
  ) {
    this.context = evp.create();
    check(this.context !== 0 && evp.init(this.context, evp.aes256Gcm(), 0, key, 0, ENCRYPT) === 1);
  }

  seal(count: number, input: Buffer, start: number, end: number, output: Buffer, at: number): void {
    const { evp, context } = this;
    const length = end - start;
    const to = outputs.locate(output, at, length + TAG_LENGTH);
    this.run(ENCRYPT, count, inputs.locate(input, start, length), to, length);
    check(evp.final(context, to + length, WRITTEN) === 1);
    check(evp.control(context, GET_TAG, TAG_LENGTH, to + length) === 1);
  }

  open(count: number, input: Buffer, start: number, end: number, output: Buffer, at: number): boolean {
    const { evp, context } = this;
    const length = end - start - TAG_LENGTH;
    const from = inputs.locate(input, start, end - start);
    const to = outputs.locate(output, at, length);
    this.run(DECRYPT, count, from, to, length);
    check(evp.control(context, SET_TAG, TAG_LENGTH, from + length) === 1);
    return evp.final(context, to + length, WRITTEN) === 1;
  }

  /** OpenSSL wipes the key. */
  destroy(): void {
    this.evp.free(this.context);
    this.context = 0;
  }

  private run(direction: number, count: number, from: number, to: number, length: number): void {
    const { evp, context } = this;
    parameters.writeUInt32BE(count, NONCE_COUNT_AT);
    check(context !== 0 && evp.init(context, 0, 0, null, NONCE, direction) === 1);
    check(evp.update(context, to, WRITTEN, from, length) === 1);
  }
}

function check(succeeded: boolean): void {
  if (!succeeded) throw new Error('OpenSSL failed to run AES-GCM.');
}
