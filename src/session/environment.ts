// What sessions are handed, since they read no clock and draw no randomness themselves.
import type { Aead } from './aead.ts';
import type { KeyPair } from './x25519.ts';

export interface Clock {
  /** Monotonic milliseconds. */
  now(): number;
  /** The result cancels it. */
  schedule(delayMs: number, action: () => void): () => void;
}

export interface Environment extends Clock {
  randomBytes(count: number): Buffer;
  generateKeyPair(): KeyPair;
  createAead(key: Buffer): Aead;
}

/** Holds one deadline at a time. */
export class Alarm {
  private cancel: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  get isSet(): boolean {
    return this.cancel !== undefined;
  }

  set(delayMs: number, action: () => void): void {
    this.clear();
    this.cancel = this.clock.schedule(delayMs, () => {
      this.cancel = undefined;
      action();
    });
  }

  clear(): void {
    this.cancel?.();
    this.cancel = undefined;
  }
}
