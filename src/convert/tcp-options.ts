// TCP options as Convert carries them: in an Extended Connect TLV, and in the copy of a server's SYN+ACK.
import { CapableFlag } from '../packet/mptcp-option.ts';
import { OptionKind } from '../packet/option-kind.ts';

export interface TcpOption {
  readonly kind: number;
  /** Empty asks the converter to choose the value. */
  readonly value: Uint8Array;
}

export function encodeOptions(options: readonly TcpOption[]): Buffer {
  const bytes = Buffer.allocUnsafe(options.reduce((sum, { value }) => sum + 2 + value.length, 0));
  let at = 0;
  for (const { kind, value } of options) {
    bytes[at] = kind;
    bytes[at + 1] = 2 + value.length;
    bytes.set(value, at + 2);
    at += 2 + value.length;
  }
  return bytes;
}

/** Leaves padding out. Undefined if an option has an impossible length. */
export function decodeOptions(bytes: Uint8Array): TcpOption[] | undefined {
  const options: TcpOption[] = [];
  for (let at = 0; at < bytes.length;) {
    const kind = bytes[at]!;
    if (kind === OptionKind.end || kind === OptionKind.noOperation) {
      at++;
      continue;
    }
    const length = bytes[at + 1] ?? 0;
    if (length < 2 || at + length > bytes.length) return undefined;
    options.push({ kind, value: bytes.subarray(at + 2, at + length) });
    at += length;
  }
  return options;
}

export interface MultipathOffer {
  readonly version: 0 | 1;
  /** The C flag: it takes joins only at the addresses that it goes on to announce. */
  readonly deniesJoin: boolean;
}

/** From an MP_CAPABLE option, if there is one of a version that we speak. */
export function multipathOffer(options: readonly TcpOption[]): MultipathOffer | undefined {
  // The first byte holds the subtype, which is 0 for MP_CAPABLE, and the version.
  const [version, flags = 0] = options.find(({ kind }) => kind === OptionKind.mptcp)?.value ?? [];
  if (version !== 0 && version !== 1) return undefined;
  return { version, deniesJoin: version === 1 && (flags & CapableFlag.denyJoin) !== 0 };
}
