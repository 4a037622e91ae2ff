// Noise_NKpsk2_25519_AESGCM_SHA256, by revision 34 of the Noise Protocol Framework:
//
//   <- s
//   ...
//   -> e, es
//   <- e, ee, psk
import { createHash, createHmac } from 'node:crypto';
import { NodeAead, TAG_LENGTH } from './aead.ts';
import { KEY_LENGTH, type KeyPair } from './x25519.ts';

export const PROTOCOL_NAME = 'Noise_NKpsk2_25519_AESGCM_SHA256';
/** What either message adds to its payload. */
export const MESSAGE_OVERHEAD = KEY_LENGTH + TAG_LENGTH;

const EMPTY = Buffer.alloc(0);

export interface TransportKeys {
  readonly send: Buffer;
  readonly receive: Buffer;
  readonly handshakeHash: Buffer;
}

export class NoiseInitiator {
  private readonly state: SymmetricState;

  constructor(
    prologue: Buffer,
    private readonly responderKey: Buffer,
    private readonly ephemeral: KeyPair,
  ) {
    this.state = SymmetricState.begin(prologue, responderKey);
  }

  /** Undefined if the responder's key is no usable point. */
  writeFirst(payload: Buffer): Buffer | undefined {
    const { state, ephemeral } = this;
    const shared = ephemeral.agree(this.responderKey);
    if (!shared) return undefined;
    state.mixEphemeral(ephemeral.publicKey);
    state.mixKey(shared);
    return Buffer.concat([ephemeral.publicKey, state.encryptAndHash(payload)]);
  }

  /** A message that is refused changes nothing, so the true one can still follow a forgery. */
  readSecond(message: Buffer, psk: Buffer): { payload: Buffer; keys: TransportKeys } | undefined {
    const theirs = message.subarray(0, KEY_LENGTH);
    const shared = message.length >= MESSAGE_OVERHEAD && this.ephemeral.agree(theirs);
    if (!shared) return undefined;
    const state = this.state.clone();
    state.mixEphemeral(theirs);
    state.mixKey(shared);
    state.mixKeyAndHash(psk);
    const payload = state.decryptAndHash(message.subarray(KEY_LENGTH));
    if (!payload) return undefined;
    const [send, receive] = state.split();
    return { payload, keys: { send, receive, handshakeHash: state.hash } };
  }
}

export class NoiseResponder {
  /** Undefined unless the message was written for this key. */
  static readFirst(prologue: Buffer, own: KeyPair, message: Buffer): NoiseResponder | undefined {
    const theirs = message.subarray(0, KEY_LENGTH);
    const shared = message.length >= MESSAGE_OVERHEAD && own.agree(theirs);
    if (!shared) return undefined;
    const state = SymmetricState.begin(prologue, own.publicKey);
    state.mixEphemeral(theirs);
    state.mixKey(shared);
    const payload = state.decryptAndHash(message.subarray(KEY_LENGTH));
    return payload && new NoiseResponder(state, theirs, payload);
  }

  private constructor(
    private readonly state: SymmetricState,
    readonly theirEphemeral: Buffer,
    readonly payload: Buffer,
  ) {}

  writeSecond(payload: Buffer, psk: Buffer, ephemeral: KeyPair): { message: Buffer; keys: TransportKeys } {
    const { state } = this;
    state.mixEphemeral(ephemeral.publicKey);
    // `readFirst` has found their key usable.
    state.mixKey(ephemeral.agree(this.theirEphemeral)!);
    state.mixKeyAndHash(psk);
    const message = Buffer.concat([ephemeral.publicKey, state.encryptAndHash(payload)]);
    const [receive, send] = state.split();
    return { message, keys: { send, receive, handshakeHash: state.hash } };
  }
}

/** Section 5.2. In this pattern each key encrypts one payload, so every nonce is zero. */
class SymmetricState {
  static begin(prologue: Buffer, responderKey: Buffer): SymmetricState {
    // The name is exactly as long as a hash, so it is taken as it is.
    const name = Buffer.from(PROTOCOL_NAME);
    const state = new SymmetricState(name, name, EMPTY);
    state.mixHash(prologue);
    state.mixHash(responderKey);
    return state;
  }

  private constructor(
    public hash: Buffer,
    private chainingKey: Buffer,
    private key: Buffer,
  ) {}

  clone(): SymmetricState {
    return new SymmetricState(this.hash, this.chainingKey, this.key);
  }

  /** Section 9.2: with a pre-shared key, an ephemeral key goes into the cipher's key too. */
  mixEphemeral(publicKey: Buffer): void {
    this.mixHash(publicKey);
    this.mixKey(publicKey);
  }

  mixKey(material: Buffer): void {
    [this.chainingKey, this.key] = hkdf(this.chainingKey, material);
  }

  mixKeyAndHash(material: Buffer): void {
    const [chainingKey, hashed, key] = hkdf(this.chainingKey, material);
    this.chainingKey = chainingKey;
    this.mixHash(hashed);
    this.key = key;
  }

  encryptAndHash(plaintext: Buffer): Buffer {
    const ciphertext = Buffer.alloc(plaintext.length + TAG_LENGTH);
    new NodeAead(this.key, this.hash).seal(0, plaintext, 0, plaintext.length, ciphertext, 0);
    this.mixHash(ciphertext);
    return ciphertext;
  }

  decryptAndHash(ciphertext: Buffer): Buffer | undefined {
    const plaintext = Buffer.alloc(ciphertext.length - TAG_LENGTH);
    if (!new NodeAead(this.key, this.hash).open(0, ciphertext, 0, ciphertext.length, plaintext, 0)) return undefined;
    this.mixHash(ciphertext);
    return plaintext;
  }

  /** The initiator's key for sending, and then the responder's. */
  split(): [Buffer, Buffer] {
    const [first, second] = hkdf(this.chainingKey, EMPTY);
    return [first, second];
  }

  private mixHash(data: Buffer): void {
    this.hash = createHash('sha256').update(this.hash).update(data).digest();
  }
}

/** Section 4.3. */
function hkdf(chainingKey: Buffer, material: Buffer): [Buffer, Buffer, Buffer] {
  const key = hmac(chainingKey, material);
  const first = hmac(key, Buffer.of(1));
  const second = hmac(key, first, Buffer.of(2));
  return [first, second, hmac(key, second, Buffer.of(3))];
}

export function hmac(key: Uint8Array, ...parts: (Uint8Array | string)[]): Buffer {
  const mac = createHmac('sha256', key);
  for (const part of parts) mac.update(part);
  return mac.digest();
}
