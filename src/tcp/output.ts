import { NO_BYTES } from '../packet/bytes.ts';
import { ECN_CAPABLE } from '../packet/ip.ts';
import { MAX_WINDOW_FIELD } from '../packet/layout.ts';
import { OptionLength } from '../packet/option-kind.ts';
import { headerTemplate, type SegmentWriter } from '../packet/segment-writer.ts';
import { ACK, CWR, ECE, PSH, SYN } from '../packet/segment.ts';
import type { Protection } from './ao/protection.ts';
import type { TcpEnvironment, TcpSettings, Tuple } from './environment.ts';
import type { Link } from './link.ts';
import type { Receiver } from './receiver.ts';
import { toWire } from './sequence.ts';
import type { TcpStats } from './status.ts';
import { type Agreement, writeSynOptions } from './syn-options.ts';
import type { Timestamps } from './timestamps.ts';

/**
 * What the layer above puts into segments. TCP stores no bytes to send, so it asks for them by their offsets, also
 * when it retransmits. None of these may call back into TCP.
 */
export interface SegmentSource {
  advertiseWindow(): number;
  /** The option space that `writeData` takes. */
  readonly dataOptionBytes: number;
  /** Where a segment that starts at `offset` must end at the latest. */
  boundaryAfter(offset: number): number;
  writeAckOptions(writer: SegmentWriter): void;
  /** Writes its options, ends the options, and writes the payload. */
  writeData(writer: SegmentWriter, start: number, end: number): void;
}

export type AckOptions = Pick<SegmentSource, 'writeAckOptions'>;

export const NO_OPTIONS: AckOptions = { writeAckOptions: () => {} };

/** Builds a connection's segments and hands them to its link. Whether to send one is not its decision. */
export class Output {
  private readonly link: Link;
  private readonly template: Uint8Array;
  private agreed!: Agreement;
  private ao: Protection | undefined;

  constructor(
    private readonly env: Pick<TcpEnvironment, 'now' | 'writer' | 'counters'>,
    tuple: Tuple,
    settings: Pick<TcpSettings, 'hopLimit' | 'dscp'>,
    private readonly iss: number,
    private readonly source: SegmentSource,
    private readonly receiver: Pick<Receiver, 'ackNumber' | 'congested' | 'writeSacks'>,
    private readonly timestamps: Pick<Timestamps, 'enabled' | 'write'>,
    private readonly stats: Pick<TcpStats, 'packetsOut'>,
  ) {
    this.link = tuple.link;
    this.template = headerTemplate(tuple.local, tuple.remote, settings.hopLimit, settings.dscp);
  }

  agree(agreed: Agreement, ao: Protection | undefined): void {
    this.agreed = agreed;
    this.ao = ao;
  }

  /** Returns how much of `data` fitted into a packet of `mtu` bytes. */
  sendSyn(kind: 'first' | 'repeat' | 'answer', options: Uint8Array, data: Uint8Array, mtu: number): number {
    const { agreed, ao, timestamps } = this;
    const { writer, now } = this.env;
    const answering = kind === 'answer';
    // RFC 3168 section 6.1.1.1: some networks drop a SYN that asks for ECN, so a repeat does not.
    const ecn = !agreed.ecn || kind === 'repeat' ? 0 : answering ? ECE : ECE | CWR;
    const window = Math.min(MAX_WINDOW_FIELD, this.source.advertiseWindow());
    const ack = answering ? this.receiver.ackNumber : 0;
    writer.begin(this.template, this.iss, ack, SYN | ecn | (answering ? ACK : 0), window);
    ao?.reserve(writer);
    writeSynOptions(writer, this.link.mtu, agreed);
    if (answering ? timestamps.enabled : !ao) timestamps.write(now, writer);
    writer.put(options);
    writer.endOptions();
    const fitting = answering ? NO_BYTES : data.subarray(0, Math.max(0, mtu - writer.headerLength));
    writer.put(fitting);
    this.transmit();
    return fitting.length;
  }

  /** Only `fresh` data, sent for the first time, may be marked for ECN (RFC 3168 section 6.1.5). */
  sendData(start: number, end: number, segmentSize: number, fresh: boolean, cwr: boolean): void {
    const writer = this.begin(start, PSH | (cwr ? CWR : 0), fresh && this.agreed.ecn ? ECN_CAPABLE : 0);
    this.stamp(writer);
    this.source.writeData(writer, start, end);
    this.transmit(segmentSize, Math.ceil((end - start) / segmentSize));
  }

  /** A segment without payload. It has as many SACK blocks as fit behind the options. */
  sendEmpty(offset: number, flags: number, options: AckOptions): void {
    const writer = this.begin(offset, flags);
    this.stamp(writer);
    options.writeAckOptions(writer);
    this.receiver.writeSacks(writer);
    writer.endOptions();
    this.transmit();
  }

  sendGarbage(offset: number, octet: number): void {
    const writer = this.begin(offset, 0);
    this.stamp(writer);
    this.source.writeAckOptions(writer);
    writer.endOptions();
    writer.put(Uint8Array.of(octet));
    this.transmit();
  }

  /** A segment for the sake of these options, which come before even the timestamp when room is short. */
  sendOptions(offset: number, flags: number, options: Uint8Array): void {
    const writer = this.begin(offset, flags);
    // Beside TCP-AO there is no room for an ADD_ADDR of IPv6.
    if (options.length > writer.room) return;
    if (options.length + OptionLength.timestamp <= writer.room) this.stamp(writer);
    writer.put(options);
    writer.endOptions();
    this.transmit();
  }

  private begin(offset: number, flags: number, ecn = 0): SegmentWriter {
    const { receiver } = this;
    const { writer } = this.env;
    const window = Math.min(MAX_WINDOW_FIELD, this.source.advertiseWindow() >>> this.agreed.receiveScale);
    const all = flags | ACK | (receiver.congested ? ECE : 0);
    writer.begin(this.template, toWire(offset, this.iss), receiver.ackNumber, all, window, ecn);
    this.ao?.reserve(writer);
    return writer;
  }

  private stamp(writer: SegmentWriter): void {
    if (this.timestamps.enabled) this.timestamps.write(this.env.now, writer);
  }

  private transmit(segmentSize?: number, packets = 1): void {
    const { env, link, ao } = this;
    this.stats.packetsOut += packets;
    env.counters.segmentsOut += packets;
    const burst = env.writer.finish(segmentSize);
    if (ao) for (const signed of ao.sign(burst)) link.send(signed);
    else link.send(burst);
  }
}
