// The MPTCP options other than DSS, of both versions (RFC 8684 and RFC 6824). They are rare, so they are plain values.
import { addressBytes, type Family, familyOf, readAddress } from './address.ts';
import { copyOf, u16 } from './bytes.ts';
import type { WireDsn } from './dss.ts';
import { OptionKind, OptionLength } from './option-kind.ts';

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
/** Flags in the same four bits, counted from the right. */
const FIRST_FLAG = 1;
const SECOND_FLAG = 2;

/** Every option starts with its kind and length, the subtype beside four more bits, and one byte that varies. */
const Field = { subtype: 2, detail: 3, body: 4 } as const;
/** The lengths of the fields that a body can have. */
export const FieldLength = {
  key: 8,
  dsn: 8,
  token: 4,
  wideToken: 8,
  nonce: 4,
  shortHmac: 8,
  ackHmac: 20,
  dataLength: 2,
  checksum: 2,
  port: 2,
  seconds: 2,
} as const;
const ADDRESS_LENGTH = { 4: 4, 6: 16 } as const;
const FAMILIES = [4, 6] as const;

/** Takes the fields of an option's body in order. One that does not fit is undefined. */
class Body {
  private at: number = Field.body;

  constructor(private readonly bytes: Uint8Array) {}

  get left(): number {
    return this.bytes.length - this.at;
  }

  take(length: number): Uint8Array | undefined {
    return this.left < length ? undefined : copyOf(this.bytes, this.at, (this.at += length));
  }

  takeNumber(length: number): number | undefined {
    return this.take(length)?.reduce((value, byte) => value * 256 + byte, 0);
  }

  takeAddress(family: Family): string {
    return readAddress(this.take(ADDRESS_LENGTH[family])!, 0, family);
  }
}

/** For the option that starts at `at`. */
export function subtypeOf(bytes: Uint8Array, at: number): number {
  return bytes[at + Field.subtype]! >> 4;
}

/**
 * `bytes` is one whole option of at least three bytes. Undefined if it is unknown or has the wrong length. `inSyn` is
 * for a SYN without ACK, where a long MP_JOIN holds a 64-bit token rather than an HMAC.
 */
export function parseMptcpOption(bytes: Uint8Array, inSyn = false): MptcpOption | undefined {
  const bits = bytes[Field.subtype]! & 0x0f;
  const flag = (bits & FIRST_FLAG) !== 0;
  const detail = bytes[Field.detail]!;
  const body = new Body(bytes);
  switch (subtypeOf(bytes, 0)) {
    case Subtype.capable:
      return parseCapable(bits, detail, body);
    case Subtype.join:
      return parseJoin(bits, detail, body, inSyn);
    case Subtype.add:
      return parseAddAddress(bits, detail, body);
    case Subtype.remove:
      return body.left >= 0 ? { type: 'removeAddress', ids: [...bytes.subarray(Field.detail)] } : undefined;
    case Subtype.priority:
      return body.left <= 0 ? { type: 'priority', backup: flag, id: detail } : undefined;
    case Subtype.fail: {
      if (body.left !== FieldLength.dsn) return undefined;
      const [high, low] = [body.takeNumber(FieldLength.dsn / 2)!, body.takeNumber(FieldLength.dsn / 2)!];
      return { type: 'fail', dsn: { high, low, wide: true } };
    }
    case Subtype.fastClose:
      return body.left === FieldLength.key ? { type: 'fastClose', key: body.take(FieldLength.key)! } : undefined;
    case Subtype.reset:
      return body.left === 0 ? { type: 'reset', transient: flag, reason: detail } : undefined;
    case Subtype.experimental:
      if (bits !== Experiment.inactivity) return parseAddressTrust(bits, detail, body);
      if (bytes.length !== Field.detail + FieldLength.seconds) return undefined;
      return { type: 'inactivity', seconds: u16(bytes, Field.detail) };
    default:
      return undefined;
  }
}

/** Each field is present only if all before it are. */
function parseCapable(version: number, flags: number, body: Body): Capable | undefined {
  const senderKey = body.take(FieldLength.key);
  const receiverKey = body.take(FieldLength.key);
  const dataLength = receiverKey && body.takeNumber(FieldLength.dataLength);
  const checksum = receiverKey && body.takeNumber(FieldLength.checksum);
  if (body.left !== 0) return undefined;
  return { type: 'capable', version, flags, senderKey, receiverKey, dataLength, checksum };
}

function parseJoin(bits: number, id: number, body: Body, inSyn: boolean): MptcpOption | undefined {
  const { token, wideToken, nonce, shortHmac, ackHmac } = FieldLength;
  const backup = (bits & FIRST_FLAG) !== 0;
  const beforeNonce = body.left - nonce;
  if (beforeNonce === token || (beforeNonce === wideToken && inSyn)) {
    const newKeys = (bits & SECOND_FLAG) !== 0;
    return { type: 'joinSyn', backup, id, token: body.take(beforeNonce)!, nonce: body.take(nonce)!, newKeys };
  }
  if (beforeNonce === shortHmac) {
    return { type: 'joinSynAck', backup, id, hmac: body.take(shortHmac)!, nonce: body.take(nonce)! };
  }
  return body.left === ackHmac ? { type: 'joinAck', hmac: body.take(ackHmac)! } : undefined;
}

/** The versions share the subtype. Version 1 has an HMAC or the echo flag, and version 0 names the family instead. */
function parseAddAddress(bits: number, id: number, body: Body): AddAddress | undefined {
  const family = FAMILIES.findLast((each) => body.left >= ADDRESS_LENGTH[each]);
  if (!family) return undefined;
  const address = body.takeAddress(family);
  const port = body.left % FieldLength.shortHmac === FieldLength.port ? body.takeNumber(FieldLength.port)! : 0;
  const hmac = body.take(FieldLength.shortHmac);
  const echo = (bits & FIRST_FLAG) !== 0;
  const version1 = echo || hmac !== undefined;
  if (body.left !== 0 || (hmac && echo) || (!version1 && bits !== family)) return undefined;
  return { type: 'addAddress', id, address, port, hmac, echo, trusted: version1 && (bits & SECOND_FLAG) !== 0 };
}

function parseAddressTrust(bits: number, id: number, body: Body): AddressTrust | undefined {
  const family = FAMILIES.find((each) => body.left === ADDRESS_LENGTH[each] + FieldLength.shortHmac);
  if (!family || (bits & ~FIRST_FLAG) !== Experiment.addressTrust) return undefined;
  const echo = (bits & FIRST_FLAG) !== 0;
  return { type: 'addressTrust', echo, id, address: body.takeAddress(family), hmac: body.take(FieldLength.shortHmac)! };
}

/** A byte, a run of bytes, or nothing. */
type Part = number | ArrayLike<number> | undefined;

export function encodeMptcpOption(option: MptcpOption): Uint8Array {
  const parts = partsOf(option);
  let length: number = OptionLength.header;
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
  return (subtype << 4) | (flag ? FIRST_FLAG : 0);
}

function be16(value: number | undefined): Part {
  return value === undefined ? undefined : [value >>> 8, value];
}

function be32(value: number): Part {
  return [value >>> 24, value >>> 16, value >>> 8, value];
}
