import { PROTOCOL_TCP } from './burst.ts';
import { NO_BYTES, u16, u32 } from './bytes.ts';
import { fold, sumBytes, sumPseudoHeader } from './checksum.ts';
import { Dss, SUBTYPE_DSS } from './dss.ts';
import type { IpHeader, PacketFault } from './ip.ts';
import { TCP_HEADER_LENGTH, TcpField, TcpFlag, tcpHeaderLength } from './layout.ts';
import { type MptcpOption, parseMptcpOption, subtypeOf } from './mptcp-option.ts';
import { MIN_MPTCP_OPTION_LENGTH, OptionKind, OptionLength, SACK_BLOCK_LENGTH } from './option-kind.ts';

export const { fin: FIN, syn: SYN, rst: RST, psh: PSH, ack: ACK, urg: URG, ece: ECE, cwr: CWR } = TcpFlag;

const TimestampField = { value: 2, echo: 6 } as const;
/** RFC 7413 section 4.1.1. A cookie's length is also even. */
const MIN_FAST_OPEN_COOKIE = 4;
const MAX_FAST_OPEN_COOKIE = 16;
const NO_OPTIONS: readonly MptcpOption[] = [];

/** A view of one received TCP segment. It is reused: nothing may keep it, or its bytes, past the call. */
export class Segment {
  bytes = NO_BYTES;
  ecn = 0;
  sourcePort = 0;
  destinationPort = 0;
  seq = 0;
  ack = 0;
  flags = 0;
  /** As on the wire, not scaled. */
  window = 0;
  urgentPointer = 0;
  optionsStart = 0;
  /** Where the payload lies. */
  start = 0;
  end = 0;

  /** Zero when absent. */
  mss = 0;
  /** -1 when absent. */
  windowScale = -1;
  sackPermitted = false;
  sackCount = 0;
  hasTimestamp = false;
  tsValue = 0;
  tsEcho = 0;
  /** Empty for a cookie request. */
  fastOpenCookie: Uint8Array | undefined;
  readonly dss = new Dss();
  /** The MPTCP options other than DSS. */
  mptcp = NO_OPTIONS;
  private sackAt = 0;

  get payloadLength(): number {
    return this.end - this.start;
  }

  /** SEG.LEN: the payload, SYN and FIN. */
  get length(): number {
    return this.end - this.start + (this.flags & FIN) + ((this.flags & SYN) >> 1);
  }

  get hasMptcp(): boolean {
    return this.dss.present || this.mptcp.length > 0;
  }

  sackStart(block: number): number {
    return u32(this.bytes, this.sackAt + block * SACK_BLOCK_LENGTH);
  }

  sackEnd(block: number): number {
    return u32(this.bytes, this.sackAt + block * SACK_BLOCK_LENGTH + SACK_BLOCK_LENGTH / 2);
  }

  find<T extends MptcpOption['type']>(type: T): Extract<MptcpOption, { type: T }> | undefined {
    for (const option of this.mptcp) if (option.type === type) return option as Extract<MptcpOption, { type: T }>;
    return undefined;
  }

  parse(bytes: Uint8Array, ip: IpHeader, checksumValid: boolean): PacketFault | undefined {
    const at = ip.start;
    if (ip.end - at < TCP_HEADER_LENGTH) return 'malformed';
    this.optionsStart = at + TCP_HEADER_LENGTH;
    this.start = at + tcpHeaderLength(bytes, at);
    this.end = ip.end;
    if (this.start < this.optionsStart || this.start > this.end) return 'malformed';
    if (!checksumValid) {
      const sum = sumPseudoHeader(bytes, 0, PROTOCOL_TCP, ip.end - at) + sumBytes(bytes, at, ip.end);
      if (fold(sum) !== 0xffff) return 'badChecksum';
    }
    this.bytes = bytes;
    this.ecn = ip.ecn;
    this.sourcePort = u16(bytes, at + TcpField.sourcePort);
    this.destinationPort = u16(bytes, at + TcpField.destinationPort);
    this.seq = u32(bytes, at + TcpField.seq);
    this.ack = u32(bytes, at + TcpField.ack);
    this.flags = bytes[at + TcpField.flags]!;
    this.window = u16(bytes, at + TcpField.window);
    this.urgentPointer = u16(bytes, at + TcpField.urgentPointer);
    return this.parseOptions(bytes, this.optionsStart, this.start) ? undefined : 'malformed';
  }

  /** False if an option's length is illegal (RFC 9293 MUST-7). */
  parseOptions(bytes: Uint8Array, start: number, end: number): boolean {
    this.mss = this.sackCount = 0;
    this.windowScale = -1;
    this.sackPermitted = this.hasTimestamp = false;
    this.fastOpenCookie = undefined;
    this.dss.clear();
    this.mptcp = NO_OPTIONS;
    for (let at = start; at < end && bytes[at] !== OptionKind.end;) {
      if (bytes[at] === OptionKind.noOperation) {
        at++;
        continue;
      }
      const length = at + 1 < end ? bytes[at + 1]! : 0;
      if (length < OptionLength.header || at + length > end) return false;
      this.parseOption(bytes, at, length);
      at += length;
    }
    return true;
  }

  /** An unknown option, or a known one of the wrong size, is passed over. */
  private parseOption(bytes: Uint8Array, at: number, length: number): void {
    const value = at + OptionLength.header;
    const size = length - OptionLength.header;
    switch (bytes[at]) {
      case OptionKind.timestamp:
        if (length !== OptionLength.timestamp) return;
        this.hasTimestamp = true;
        this.tsValue = u32(bytes, at + TimestampField.value);
        this.tsEcho = u32(bytes, at + TimestampField.echo);
        return;
      case OptionKind.mptcp: {
        if (length < MIN_MPTCP_OPTION_LENGTH) return;
        if (subtypeOf(bytes, at) === SUBTYPE_DSS) return this.dss.parse(bytes, at, length);
        const option = parseMptcpOption(bytes.subarray(at, at + length), (this.flags & (SYN | ACK)) === SYN);
        if (option) this.mptcp = [...this.mptcp, option];
        return;
      }
      case OptionKind.sack:
        if (size % SACK_BLOCK_LENGTH !== 0) return;
        this.sackAt = value;
        this.sackCount = size / SACK_BLOCK_LENGTH;
        return;
      case OptionKind.mss:
        if (length === OptionLength.mss) this.mss = u16(bytes, value);
        return;
      case OptionKind.windowScale:
        if (length === OptionLength.windowScale) this.windowScale = bytes[value]!;
        return;
      case OptionKind.sackPermitted:
        if (length === OptionLength.sackPermitted) this.sackPermitted = true;
        return;
      case OptionKind.fastOpen:
        if (size === 0 || (size >= MIN_FAST_OPEN_COOKIE && size <= MAX_FAST_OPEN_COOKIE && size % 2 === 0)) {
          this.fastOpenCookie = bytes.subarray(value, at + length);
        }
    }
  }
}
