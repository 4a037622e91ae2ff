// The packets of an encrypted session: version 2 of the UDP transport's datagrams. docs/encryption.md describes them.
import { TAG_LENGTH } from './aead.ts';
import { MESSAGE_OVERHEAD } from './noise.ts';

export const PROLOGUE = Buffer.from('plait tunnel 2');

/** The first byte, with the version in its upper half. Each type travels one way only. */
export const PacketType = {
  initiation: 0x20,
  response: 0x21,
  sealedUp: 0x22,
  sealedDown: 0x23,
  retry: 0x24,
  unknown: 0x25,
} as const;
export type PacketType = (typeof PacketType)[keyof typeof PacketType];

/** The first byte of a plaintext that is the session's own. What it carries for others begins with a higher one. */
export const Control = { keepAlive: 0, ping: 1, pong: 2, challenge: 3, echo: 4 } as const;
export type Control = (typeof Control)[keyof typeof Control];
export const FIRST_CARRIED = 0x10;

export const DEVICE_ID_LENGTH = 8;
export const TUNNEL_ID_LENGTH = 8;
export const MAC_LENGTH = 16;
export const COOKIE_LENGTH = 12;
export const CHALLENGE_LENGTH = 8;

/** Every packet names a session by a random index, right behind its type. */
export const INDEX_AT = 1;
const HEADER_LENGTH = INDEX_AT + 4;

/** An initiation's payload. */
export const Claim = {
  tunnel: DEVICE_ID_LENGTH,
  mac: DEVICE_ID_LENGTH + TUNNEL_ID_LENGTH,
  length: DEVICE_ID_LENGTH + TUNNEL_ID_LENGTH + MAC_LENGTH,
} as const;
/** A response's payload is one byte: a place in this list. */
export const VERDICTS = ['opened', 'resumed', 'revoked', 'expired'] as const;
export type Verdict = (typeof VERDICTS)[number];

const INITIATION_MAC_AT = HEADER_LENGTH + MESSAGE_OVERHEAD + Claim.length;
export const Initiation = {
  message: HEADER_LENGTH,
  mac: INITIATION_MAC_AT,
  cookie: INITIATION_MAC_AT + MAC_LENGTH,
  length: INITIATION_MAC_AT + MAC_LENGTH + COOKIE_LENGTH,
} as const;
export const Response = {
  senderIndex: HEADER_LENGTH,
  message: HEADER_LENGTH + 4,
  length: HEADER_LENGTH + 4 + MESSAGE_OVERHEAD + 1,
} as const;
export const Retry = { cookie: HEADER_LENGTH, length: HEADER_LENGTH + COOKIE_LENGTH } as const;
export const Sealed = {
  count: HEADER_LENGTH,
  ciphertext: HEADER_LENGTH + 4,
  overhead: HEADER_LENGTH + 4 + TAG_LENGTH,
} as const;

/** The type of the packet `bytes[start..end]`, or undefined unless it is of this version and its length is right. */
export function readPacketType(bytes: Buffer, start: number, end: number): PacketType | undefined {
  const length = end - start;
  const type = bytes[start];
  switch (type) {
    case PacketType.sealedUp:
    case PacketType.sealedDown:
      return length > Sealed.overhead ? type : undefined;
    case PacketType.initiation:
      return length === Initiation.length ? type : undefined;
    case PacketType.response:
      return length === Response.length ? type : undefined;
    case PacketType.retry:
      return length === Retry.length ? type : undefined;
    case PacketType.unknown:
      return length === HEADER_LENGTH ? type : undefined;
    default:
      return undefined;
  }
}

/** Signed, since V8 then keeps it as a small integer. */
export function readIndex(bytes: Buffer, start: number): number {
  return bytes.readInt32BE(start + INDEX_AT);
}

export function encodeIndex(index: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(index);
  return bytes;
}

export function encodePacket(type: PacketType, index: number, ...body: Uint8Array[]): Buffer {
  return Buffer.concat([Uint8Array.of(type), encodeIndex(index), ...body]);
}
