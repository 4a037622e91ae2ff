// Plain cookies (RFC 8803 section 6.2.7): they prove only that a client receives what is sent to its address.
import { createHmac, timingSafeEqual } from 'node:crypto';
import { addressBytes } from '../packet/address.ts';

export const ADDRESS_COOKIE_LENGTH = 12;
/** A cookie is good in the period that it was made in, and in the next. */
export const COOKIE_PERIOD_MS = 12 * 3600_000;

export class AddressCookies {
  private readonly key: Uint8Array;
  private readonly now: () => number;

  /** Converters that share a key and a clock accept each other's cookies. */
  constructor(key: Uint8Array, now: () => number) {
    this.key = key;
    this.now = now;
  }

  issue(address: string): Uint8Array {
    return this.compute(address, 0);
  }

  isValid(cookie: Uint8Array, address: string): boolean {
    if (cookie.length !== ADDRESS_COOKIE_LENGTH) return false;
    return [0, 1].some((age) => timingSafeEqual(cookie, this.compute(address, age)));
  }

  private compute(address: string, age: number): Uint8Array {
    const period = Math.floor(this.now() / COOKIE_PERIOD_MS) - age;
    const hmac = createHmac('sha256', this.key).update(`${period} `).update(addressBytes(address));
    return hmac.digest().subarray(0, ADDRESS_COOKIE_LENGTH);
  }
}
