// The Convert wire format (RFC 8803 section 6): a fixed header, then TLVs in 32-bit words.
import { addressBytes, type Endpoint, readAddress } from '../packet/address.ts';
import { decodeOptions, encodeOptions, type TcpOption } from './tcp-options.ts';

export const VERSION = 1;
export const HEADER_LENGTH = 4;
export const MAX_MESSAGE_LENGTH = 1020;
/** TLV types from here up are for private use (section 10.2.2). */
export const FIRST_PRIVATE_TYPE = 192;
const MAGIC = 0x2263;
const MAPPED_PREFIX = Buffer.from('00000000000000000000ffff', 'hex');
const ZEROS = new Uint8Array(2);

const Type = { info: 1, connect: 10, extendedHeader: 20, supportedExtensions: 21, cookie: 22, error: 30 } as const;

export const ErrorCode = {
  unsupportedVersion: 0,
  malformedMessage: 1,
  unsupportedMessage: 2,
  missingCookie: 3,
  notAuthorized: 32,
  unsupportedTcpOption: 33,
  resourceExceeded: 64,
  networkFailure: 65,
  connectionReset: 96,
  destinationUnreachable: 97,
} as const;

export interface ConvertError {
  readonly code: number;
  /** All that follows the code. When decoded it is at least one byte, and includes the padding. */
  readonly value: Uint8Array;
}

/** Private-use TLVs by type. A value is padded with zeros to 2, 6, 10... bytes, and decoded with its padding. */
export type Extensions = ReadonlyMap<number, Uint8Array>;

/** One field for each TLV, since none may appear twice. */
export interface Message {
  info?: true;
  connect?: { readonly peer: Endpoint; readonly options: readonly TcpOption[] };
  /** The options of the server's SYN+ACK, as they came. */
  extendedHeader?: Uint8Array;
  /** TCP option kinds. */
  supportedExtensions?: readonly number[];
  /** Padded with zeros to a multiple of four bytes. */
  cookie?: Uint8Array;
  error?: ConvertError;
  extensions?: Extensions;
}

export type Decoded =
  | { readonly kind: 'message'; readonly message: Message; readonly length: number }
  | { readonly kind: 'incomplete' }
  /** The magic number is wrong: these bytes are not Convert. */
  | { readonly kind: 'foreign' }
  | { readonly kind: 'zeroLength' }
  | { readonly kind: 'unsupportedVersion' }
  /** `unsupported` is a TLV of a type that is reserved or unknown. */
  | { readonly kind: 'malformed' | 'unsupported'; readonly length: number };

const scratch = Buffer.alloc(MAX_MESSAGE_LENGTH);

/** Throws a RangeError if the TLVs do not fit in one message. */
export function encodeMessage(message: Message): Buffer {
  const { info, connect, extendedHeader, supportedExtensions, cookie, error, extensions } = message;
  let end = HEADER_LENGTH;
  if (info) end = writeTlv(end, Type.info);
  if (connect) end = writeTlv(end, Type.connect, encodePeer(connect.peer), encodeOptions(connect.options));
  if (extendedHeader) end = writeTlv(end, Type.extendedHeader, ZEROS, extendedHeader);
  if (supportedExtensions) end = writeTlv(end, Type.supportedExtensions, ZEROS, supportedExtensions);
  if (cookie) end = writeTlv(end, Type.cookie, ZEROS, cookie);
  if (error) end = writeTlv(end, Type.error, [error.code], error.value);
  for (const [type, value] of extensions ?? []) {
    if (type < FIRST_PRIVATE_TYPE || type > 255)
      throw new RangeError(`Convert TLV type ${type} is not for private use`);
    end = writeTlv(end, type, value);
  }
  scratch[0] = VERSION;
  scratch[1] = end / 4;
  scratch.writeUInt16BE(MAGIC, 2);
  return Buffer.from(scratch.subarray(0, end));
}

/** Returns where the next one starts. */
function writeTlv(at: number, type: number, first: ArrayLike<number> = [], second: ArrayLike<number> = []): number {
  const words = Math.ceil((2 + first.length + second.length) / 4);
  const end = at + words * 4;
  if (end > MAX_MESSAGE_LENGTH) throw new RangeError(`A Convert message of ${end} bytes or more is too long`);
  scratch.writeUInt32BE(0, end - 4);
  scratch[at] = type;
  scratch[at + 1] = words;
  scratch.set(first, at + 2);
  scratch.set(second, at + 2 + first.length);
  return end;
}

/** Reads the message at the start of a stream. The result keeps no reference to `input`. */
export function decodeMessage(input: Uint8Array): Decoded {
  if (input.length < HEADER_LENGTH) return { kind: 'incomplete' };
  if (((input[2]! << 8) | input[3]!) !== MAGIC) return { kind: 'foreign' };
  const length = input[1]! * 4;
  if (length === 0) return { kind: 'zeroLength' };
  if (input[0] !== VERSION) return { kind: 'unsupportedVersion' };
  if (input.length < length) return { kind: 'incomplete' };

  const bytes = new Uint8Array(input.subarray(0, length));
  const message: Message = {};
  const seen = new Set<number>();
  for (let at = HEADER_LENGTH; at < length;) {
    const type = bytes[at]!;
    const end = at + bytes[at + 1]! * 4;
    if (type === 0) return { kind: 'unsupported', length };
    if (end === at || end > length || seen.has(type)) return { kind: 'malformed', length };
    seen.add(type);
    const fault = decodeTlv(message, type, bytes.subarray(at + 2, end));
    if (fault) return { kind: fault, length };
    at = end;
  }
  return { kind: 'message', message, length };
}

function decodeTlv(message: Message, type: number, value: Uint8Array): 'malformed' | 'unsupported' | undefined {
  switch (type) {
    case Type.info:
      if (value.length !== 2) return 'malformed';
      message.info = true;
      return undefined;
    case Type.connect: {
      const options = value.length >= PEER_LENGTH && decodeOptions(value.subarray(PEER_LENGTH));
      if (!options) return 'malformed';
      message.connect = { peer: decodePeer(value), options };
      return undefined;
    }
    case Type.extendedHeader:
      message.extendedHeader = value.subarray(2);
      return undefined;
    case Type.supportedExtensions:
      message.supportedExtensions = [...value.subarray(2)].filter((kind) => kind !== 0);
      return undefined;
    case Type.cookie:
      message.cookie = value.subarray(2);
      return undefined;
    case Type.error:
      message.error = { code: value[0]!, value: value.subarray(1) };
      return undefined;
    default:
      if (type < FIRST_PRIVATE_TYPE) return 'unsupported';
      message.extensions = new Map(message.extensions).set(type, value);
      return undefined;
  }
}

export const PEER_LENGTH = 18;

/** A port, then an address. */
export function encodePeer({ address, port }: Endpoint): Buffer {
  return Buffer.concat([Uint8Array.of(port >> 8, port & 0xff), encodeWideAddress(address)]);
}

export function decodePeer(bytes: Uint8Array): Endpoint {
  return { address: decodeWideAddress(bytes, 2), port: (bytes[0]! << 8) | bytes[1]! };
}

/** Sixteen bytes, with IPv4 in its mapped form, as both Convert and PCP write addresses. */
export function encodeWideAddress(address: string): Uint8Array {
  const bytes = addressBytes(address);
  return bytes.length === 4 ? Buffer.concat([MAPPED_PREFIX, bytes]) : bytes;
}

export function decodeWideAddress(bytes: Uint8Array, at: number): string {
  const mapped = MAPPED_PREFIX.equals(bytes.subarray(at, at + MAPPED_PREFIX.length));
  return mapped ? readAddress(bytes, at + MAPPED_PREFIX.length, 4) : readAddress(bytes, at, 6);
}

/** What a device's cookie vouches for: the whole request but the cookie itself, in canonical form. */
export function cookieBinding(request: Message): Buffer {
  return encodeMessage({ ...request, cookie: undefined });
}
