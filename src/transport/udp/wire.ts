// The datagrams: one byte of version and type, a tunnel's identifier, and a body. docs/udp.md describes them.
import { COOKIE_LENGTH, Sealed } from '../../session/wire.ts';

export { COOKIE_LENGTH };

const VERSION = 1;
export const ID_LENGTH = 8;
export const HEADER_LENGTH = 1 + ID_LENGTH;
export const PUBLIC_KEY_LENGTH = 32;
const SIGNATURE_LENGTH = 64;
const PROOF_LENGTH = COOKIE_LENGTH + PUBLIC_KEY_LENGTH + SIGNATURE_LENGTH;

/** Each type travels one way only, so that no two ends can be set to answer each other for ever. */
export const Type = {
  segmentUp: 0,
  segmentDown: 1,
  keepAlive: 2,
  challenge: 3,
  proof: 4,
  renew: 5,
  frameUp: 6,
  frameDown: 7,
} as const;
export type Type = (typeof Type)[keyof typeof Type];

/** Offsets into a TCP header, and its flags. */
export const Tcp = { sourcePort: 0, destinationPort: 2, sequence: 4, dataOffset: 12, flags: 13, checksum: 16 } as const;
export const Flag = { fin: 0x01, syn: 0x02, rst: 0x04, psh: 0x08, ack: 0x10, ece: 0x40, cwr: 0x80 } as const;
const MIN_TCP_HEADER = 20;
export const UDP_HEADER = 8;
export const MAX_UDP_PAYLOAD = 65_507;
/** What encryption adds to a datagram. */
export const SEALING_OVERHEAD = Sealed.overhead - ID_LENGTH;

export function firstByte(type: Type): number {
  return (VERSION << 4) | type;
}

/** Whether the datagram at `start` claims to be of this version, which is not encrypted. */
export function isClear(bytes: Buffer, start: number): boolean {
  return bytes[start]! >> 4 === VERSION;
}

export function isFrameUp(bytes: Buffer, start: number): boolean {
  return bytes[start] === firstByte(Type.frameUp);
}

export function tcpHeaderLength(bytes: Buffer, tcp: number): number {
  return (bytes[tcp + Tcp.dataOffset]! >> 4) * 4;
}

export function isSyn(flags: number): boolean {
  return (flags & (Flag.syn | Flag.ack | Flag.rst)) === Flag.syn;
}

/** The type of the datagram `bytes[start..end]`, or undefined unless it is well formed and of this version. */
export function readType(bytes: Buffer, start: number, end: number): Type | undefined {
  const body = end - start - HEADER_LENGTH;
  if (body < 0 || !isClear(bytes, start)) return undefined;
  const type = bytes[start]! & 15;
  switch (type) {
    case Type.segmentUp:
    case Type.segmentDown: {
      if (body < MIN_TCP_HEADER) return undefined;
      const length = tcpHeaderLength(bytes, start + HEADER_LENGTH);
      return length >= MIN_TCP_HEADER && length <= body ? type : undefined;
    }
    case Type.frameUp:
    case Type.frameDown:
      return body > 0 ? type : undefined;
    case Type.keepAlive:
      // It pays for the challenge that it may draw.
      return body >= COOKIE_LENGTH ? type : undefined;
    case Type.challenge:
      return body === COOKIE_LENGTH ? type : undefined;
    case Type.proof:
      return body === PROOF_LENGTH ? type : undefined;
    case Type.renew:
      return body === 0 ? type : undefined;
    default:
      return undefined;
  }
}

export function hasId(bytes: Buffer, start: number, id: Buffer): boolean {
  for (let i = 0; i < ID_LENGTH; i++) if (bytes[start + 1 + i] !== id[i]) return false;
  return true;
}

/** A copy of the identifier in the datagram at `start`, outside Node's pool since tunnels keep it for long. */
export function readId(bytes: Buffer, start: number): Buffer {
  const id = Buffer.alloc(ID_LENGTH);
  bytes.copy(id, 0, start + 1, start + HEADER_LENGTH);
  return id;
}

export function encode(type: Type, id: Buffer, ...body: Uint8Array[]): Buffer {
  return Buffer.concat([Uint8Array.of(firstByte(type)), id, ...body]);
}

/** The IP and UDP headers in front of a datagram to or from this address. */
export function outerLength(address: string): number {
  return ipHeaderLength(address) + UDP_HEADER;
}

export function ipHeaderLength(address: string): number {
  return address.includes(':') ? 40 : 20;
}
