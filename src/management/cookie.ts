// A device's cookie, carried in the Cookie TLV (RFC 8803 section 6.2.7):
// version (1) | device id (8) | converter's time in ms (6) | nonce (5) | HMAC-SHA-256 of those and the request (12).
import { createHmac, randomFillSync, timingSafeEqual } from 'node:crypto';

export const COOKIE_BYTES = 32;
export const DEVICE_ID_BYTES = 8;

const VERSION = 1;
const TIME_BYTES = 6;
const NONCE_BYTES = 5;
const TAG_BYTES = 6;
const ID_AT = 1;
const TIME_AT = ID_AT + DEVICE_ID_BYTES;
const NONCE_AT = TIME_AT + TIME_BYTES;
const MAC_AT = NONCE_AT + NONCE_BYTES;
const MAX_TIME = 2 ** (8 * TIME_BYTES) - 1;

export interface CookieFields {
  readonly id: string;
  readonly time: number;
  /** 48 bits of the MAC: what a converter remembers the cookie by. */
  readonly tag: number;
}

/** Every node derives a device's key, so a forgery is found without reading any record. */
export function deriveCookieKey(converterSecret: Uint8Array, id: string): Buffer {
  return createHmac('sha256', converterSecret).update(`plait cookie key ${id}`).digest();
}

export function makeCookie(id: string, key: Uint8Array, time: number, request: Uint8Array): Buffer {
  const cookie = Buffer.alloc(COOKIE_BYTES);
  cookie[0] = VERSION;
  cookie.write(id, ID_AT, 'hex');
  cookie.writeUIntBE(Math.min(MAX_TIME, Math.max(0, Math.ceil(time))), TIME_AT, TIME_BYTES);
  randomFillSync(cookie, NONCE_AT, NONCE_BYTES);
  cookie.set(macOf(cookie, key, request), MAC_AT);
  return cookie;
}

/** Parses a cookie. The fields are unverified until `isAuthentic` has passed it. */
export function readCookie(cookie: Uint8Array): CookieFields | undefined {
  if (cookie.length !== COOKIE_BYTES || cookie[0] !== VERSION) return undefined;
  const bytes = Buffer.from(cookie.buffer, cookie.byteOffset, cookie.length);
  return {
    id: bytes.toString('hex', ID_AT, TIME_AT),
    time: bytes.readUIntBE(TIME_AT, TIME_BYTES),
    tag: bytes.readUIntBE(MAC_AT, TAG_BYTES),
  };
}

/** For a cookie that `readCookie` has accepted. */
export function isAuthentic(cookie: Uint8Array, key: Uint8Array, request: Uint8Array): boolean {
  return timingSafeEqual(cookie.subarray(MAC_AT), macOf(cookie, key, request));
}

function macOf(cookie: Uint8Array, key: Uint8Array, request: Uint8Array): Buffer {
  const digest = createHmac('sha256', key).update(cookie.subarray(0, MAC_AT)).update(request).digest();
  return digest.subarray(0, COOKIE_BYTES - MAC_AT);
}
