// The MPTCP options other than DSS, of both versions (RFC 8684 and RFC 6824). They are rare, so they are plain values.
import { addressBytes, familyOf, readAddress } from './address.ts';
import { copyOf, u16, u32 } from './bytes.ts';
import type { WireDsn } from './dss.ts';
import { OptionKind } from './option-kind.ts';

export const CapableFlag = { checksum: 0x80, extensible: 0x40, denyJoin: 0x20, tokens: 0x02, hmac: 0x01 } as const;

export const ResetReason = {
  unspecified: 0,
  protocolError: 1,
  noResources: 2,
  prohibited: 3,
  tooMuchOutstanding: 4,
  poorPerformance: 5,
  middlebox: 6,
} as const;

export interface Capable {
  readonly type: 'capable';
  readonly version: number;
  readonly flags: number;
  readonly senderKey?: Uint8Array;
  readonly receiverKey?: Uint8Array;
  /** Present when the option stands in for the first mapping. */
  readonly dataLength?: number;
  readonly checksum?: number;
}

export interface AddAddress {
  readonly type: 'addAddress';
  readonly id: number;
  readonly address: string;
  /** Zero when absent. */
  readonly port: number;
  /** Version 1 has either this or `echo`; version 0 has neither. */
  readonly hmac?: Uint8Array;
  readonly echo: boolean;
  /** The T flag of draft-hewu-mptcp-trust. */
  readonly trusted?: boolean;
}

/** ADDR_TRUST, of the same draft. */
export interface AddressTrust {
  readonly type: 'addressTrust';
  readonly echo: boolean;
  readonly id: number;
  readonly address: string;
  readonly hmac: Uint8Array;
}

export interface JoinSyn {
  readonly type: 'joinSyn';
  readonly backup: boolean;
  readonly id: number;
  /** Four bytes; or eight, after a token handshake. */
  readonly token: Uint8Array;
  /** The keys are those chosen over the control stream. */
  readonly newKeys?: boolean;
  readonly nonce: Uint8Array;
}

export type MptcpOption =
  | Capable
  | JoinSyn
  | {
      readonly type: 'joinSynAck';
      readonly backup: boolean;
      readonly id: number;
      readonly hmac: Uint8Array;
      readonly nonce: Uint8Array;
    }
  | { readonly type: 'joinAck'; readonly hmac: Uint8Array }
  | AddAddress
  | AddressTrust
  | { readonly type: 'inactivity'; readonly seconds: number }
  | { readonly type: 'removeAddress'; readonly ids: readonly number[] }
  /** Only version 0 can name an address. */
  | { readonly type: 'priority'; readonly backup: boolean; readonly id?: number }
  | { readonly type: 'fail'; readonly dsn: WireDsn }
  | { readonly type: 'fastClose'; readonly key: Uint8Array }
  | { readonly type: 'reset'; readonly transient: boolean; readonly reason: number };

const Subtype = {
  capable: 0,
  join: 1,
  add: 3,
  remove: 4,
  priority: 5,
  fail: 6,
  fastClose: 7,
  reset: 8,
  experimental: 15,
} as const;

/** Ours, in the four bits after the experimental subtype. ADDR_TRUST keeps the last of them for its E flag. */
const Experiment = { inactivity: 0, addressTrust: 2 } as const;
/** In the same four bits of ADD_ADDR and MP_JOIN. */
const SECOND_FLAG = 2;

/**
 * `bytes` is one whole option of at least three bytes. Undefined if it is unknown or has the wrong length. `inSyn` is
 * for a SYN without ACK, where a long MP_JOIN holds a 64-bit token rather than an HMAC.
 */
export function parseMptcpOption(bytes: Uint8Array, inSyn = false): MptcpOption | undefined {
  const { length } = bytes;
  const flag = (bytes[2]! & 1) === 1;
  switch (bytes[2]! >> 4) {
    case Subtype.capable:
      return parseCapable(bytes);
    case Subtype.join:
      return parseJoin(bytes, flag, inSyn);
    case Subtype.add:
      return parseAddAddress(bytes);
    case Subtype.remove:
      return length > 3 ? { type: 'removeAddress', ids: [...bytes.subarray(3)] } : undefined;
    case Subtype.priority:
      return length <= 4 ? { type: 'priority', backup: flag, id: bytes[3] } : undefined;
    case Subtype.fail:
      return length === 12 ? { type: 'fail', dsn: { high: u32(bytes, 4), low: u32(bytes, 8), wide: true } } : undefined;
    case Subtype.fastClose:
      return length === 12 ? { type: 'fastClose', key: copyOf(bytes, 4, 12) } : undefined;
    case Subtype.reset:
      return length === 4 ? { type: 'reset', transient: flag, reason: bytes[3]! } : undefined;
    case Subtype.experimental:
      return parseExperiment(bytes, flag);
    default:
      return undefined;
  }
}

function parseExperiment(bytes: Uint8Array, echo: boolean): MptcpOption | undefined {
  const { length } = bytes;
  if ((bytes[2]! & 15) === Experiment.inactivity)
    return length === 5 ? { type: 'inactivity', seconds: u16(bytes, 3) } : undefined;
  if ((bytes[2]! & 14) !== Experiment.addressTrust || (length !== 16 && length !== 28)) return undefined;
  const address = readAddress(bytes, 4, length === 16 ? 4 : 6);
  return { type: 'addressTrust', echo, id: bytes[3]!, address, hmac: copyOf(bytes, length - 8, length) };
}

function parseCapable(bytes: Uint8Array): Capable | undefined {
  const { length } = bytes;
  if (![4, 12, 20, 22, 24].includes(length)) return undefined;
  return {
    type: 'capable',
    version: bytes[2]! & 15,
    flags: bytes[3]!,
    senderKey: length >= 12 ? copyOf(bytes, 4, 12) : undefined,
    receiverKey: length >= 20 ? copyOf(bytes, 12, 20) : undefined,
    dataLength: length >= 22 ? u16(bytes, 20) : undefined,
    checksum: length === 24 ? u16(bytes, 22) : undefined,
  };
}

function parseJoin(bytes: Uint8Array, backup: boolean, inSyn: boolean): MptcpOption | undefined {
  const { length } = bytes;
  if (length === 12 || (length === 16 && inSyn)) {
    const [token, nonce] = [copyOf(bytes, 4, length - 4), copyOf(bytes, length - 4, length)];
    return { type: 'joinSyn', backup, id: bytes[3]!, token, nonce, newKeys: (bytes[2]! & SECOND_FLAG) !== 0 };
  }
  switch (length) {
    case 16:
      return { type: 'joinSynAck', backup, id: bytes[3]!, hmac: copyOf(bytes, 4, 12), nonce: copyOf(bytes, 12, 16) };
    case 24:
      return { type: 'joinAck', hmac: copyOf(bytes, 4, 24) };
    default:
      return undefined;
  }
}

/** The versions share the subtype. Their lengths tell them apart, except from an echo, whose flag bit does. */
function parseAddAddress(bytes: Uint8Array): AddAddress | undefined {
  const echo = (bytes[2]! & 1) === 1;
  const signed = [16, 18, 28, 30].includes(bytes.length);
  const end = bytes.length - (signed ? 8 : 0);
  if (![8, 10, 20, 22].includes(end) || (signed && echo)) return undefined;
  const family = end < 20 ? 4 : 6;
  if (!signed && !echo && (bytes[2]! & 15) !== family) return undefined;
  return {
    type: 'addAddress',
    id: bytes[3]!,
    address: readAddress(bytes, 4, family),
    port: end % 4 === 2 ? u16(bytes, end - 2) : 0,
    hmac: signed ? copyOf(bytes, end, end + 8) : undefined,
    echo,
    trusted: (signed || echo) && (bytes[2]! & SECOND_FLAG) !== 0,
  };
}

/** A byte, a run of bytes, or nothing. */
type Part = number | ArrayLike<number> | undefined;

export function encodeMptcpOption(option: MptcpOption): Uint8Array {
  const parts = partsOf(option);
  let length = 2;
  for (const part of parts) length += typeof part === 'number' ? 1 : (part?.length ?? 0);
  const bytes = new Uint8Array(length);
  let at = 0;
  bytes[at++] = OptionKind.mptcp;
  bytes[at++] = length;
  for (const part of parts) {
    if (typeof part === 'number') bytes[at++] = part;
    else for (let index = 0; index < (part?.length ?? 0); index++) bytes[at++] = part![index]!;
  }
  return bytes;
}

function partsOf(option: MptcpOption): Part[] {
  switch (option.type) {
    case 'capable': {
      const { version, flags, senderKey, receiverKey, dataLength, checksum } = option;
      return [version, flags, senderKey, receiverKey, be16(dataLength), be16(checksum)];
    }
    case 'joinSyn': {
      const { backup, newKeys, id, token, nonce } = option;
      return [head(Subtype.join, backup) | (newKeys ? SECOND_FLAG : 0), id, token, nonce];
    }
    case 'joinSynAck':
      return [head(Subtype.join, option.backup), option.id, option.hmac, option.nonce];
    case 'joinAck':
      return [head(Subtype.join), 0, option.hmac];
    case 'addAddress': {
      const { id, address, port, hmac, echo } = option;
      const flags = hmac || echo ? (option.trusted ? SECOND_FLAG : 0) : familyOf(address);
      return [head(Subtype.add, echo) | flags, id, addressBytes(address), be16(port || undefined), hmac];
    }
    case 'addressTrust': {
      const { echo, id, address, hmac } = option;
      return [head(Subtype.experimental, echo) | Experiment.addressTrust, id, addressBytes(address), hmac];
    }
    case 'inactivity':
      return [head(Subtype.experimental) | Experiment.inactivity, be16(option.seconds)];
    case 'removeAddress':
      return [head(Subtype.remove), option.ids];
    case 'priority':
      return [head(Subtype.priority, option.backup), option.id];
    case 'fail':
      return [head(Subtype.fail), 0, be32(option.dsn.high), be32(option.dsn.low)];
    case 'fastClose':
      return [head(Subtype.fastClose), 0, option.key];
    case 'reset':
      return [head(Subtype.reset, option.transient), option.reason];
  }
}

function head(subtype: number, flag = false): number {
  return (subtype << 4) | Number(flag);
}

function be16(value: number | undefined): Part {
  return value === undefined ? undefined : [value >>> 8, value];
}

function be32(value: number): Part {
  return [value >>> 24, value >>> 16, value >>> 8, value];
}
