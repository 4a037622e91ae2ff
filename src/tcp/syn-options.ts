// What two SYNs agree on.
import type { Family } from '../packet/address.ts';
import { MAX_PACKET } from '../packet/burst.ts';
import { TCP_HEADER_LENGTH } from '../packet/layout.ts';
import { OptionKind, OptionLength } from '../packet/option-kind.ts';
import type { SegmentWriter } from '../packet/segment-writer.ts';
import { ACK, CWR, ECE, type Segment } from '../packet/segment.ts';

/** Our window scale: windows of up to 32 MiB, in steps of 512 bytes. */
const RECEIVE_SCALE = 9;
const MAX_SCALE = 14;
/** When the peer names none (RFC 9293 MUST-15). */
const DEFAULT_MSS: Record<Family, number> = { 4: 536, 6: 1220 };
/** Leaves a payload beside 40 bytes of options, and denies a peer the cheap attack of tiny segments. */
const MIN_MSS = 128;

export interface Agreement {
  /** The peer's. */
  readonly mss: number;
  /** Both are zero unless both ends scale. */
  readonly sendScale: number;
  readonly receiveScale: number;
  readonly sack: boolean;
  readonly ecn: boolean;
}

export function offer(family: Family, ecn: boolean): Agreement {
  return { mss: DEFAULT_MSS[family], sendScale: 0, receiveScale: RECEIVE_SCALE, sack: true, ecn };
}

export function withoutScaling(agreed: Agreement): Agreement {
  return { ...agreed, sendScale: 0, receiveScale: 0 };
}

/** `windowScale` is -1 if the peer sent none. */
export function agreement(mss: number, windowScale: number, sack: boolean, ecn: boolean): Agreement {
  return {
    mss: Math.max(MIN_MSS, mss),
    sendScale: Math.min(MAX_SCALE, Math.max(0, windowScale)),
    receiveScale: windowScale < 0 ? 0 : RECEIVE_SCALE,
    sack,
    ecn,
  };
}

/** Reads the peer's SYN or SYN+ACK. RFC 3168 section 6.1.1 gives the flags that ask for ECN and that grant it. */
export function agreeWith(syn: Segment, family: Family, ecnWanted: boolean): Agreement {
  const ecn = ecnWanted && (syn.flags & (ECE | CWR)) === (syn.flags & ACK ? ECE : ECE | CWR);
  return agreement(syn.mss || DEFAULT_MSS[family], syn.windowScale, syn.sackPermitted, ecn);
}

export function writeSynOptions(writer: SegmentWriter, mtu: number, agreed: Agreement): void {
  writer.option(OptionKind.mss, OptionLength.mss);
  writer.u16(Math.min(MAX_PACKET, mtu) - writer.ipHeaderLength - TCP_HEADER_LENGTH);
  if (agreed.sack) writer.option(OptionKind.sackPermitted, OptionLength.sackPermitted);
  if (agreed.receiveScale === 0) return;
  writer.option(OptionKind.windowScale, OptionLength.windowScale);
  writer.u8(agreed.receiveScale);
}
