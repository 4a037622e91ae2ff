// A converter's cookies, by which a client shows that it receives at its address.
import { timingSafeEqual } from 'node:crypto';
import { hmac } from './noise.ts';
import { COOKIE_LENGTH } from './wire.ts';

/** A cookie holds for the rest of its period and all of the next. */
const PERIOD_MS = 10_000;

/** They need no state, so a flood that empties the converter's tables does not void them. */
export class Cookies {
  constructor(private readonly secret: Uint8Array) {}

  /** `subject` is what it is good for, and `client` the address and port to which it is sent. */
  issue(subject: Buffer, client: string, now: number): Buffer {
    return hmac(this.secret, subject, `${Math.floor(now / PERIOD_MS)} ${client}`).subarray(0, COOKIE_LENGTH);
  }

  isValid(cookie: Buffer, subject: Buffer, client: string, now: number): boolean {
    return [now, now - PERIOD_MS].some((time) => timingSafeEqual(cookie, this.issue(subject, client, time)));
  }
}
