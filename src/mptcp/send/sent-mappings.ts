import { sumBytes } from '../../packet/checksum.ts';
import { Dss, dssChecksum, NO_CHECKSUM } from '../../packet/dss.ts';
import type { SegmentWriter } from '../../packet/segment-writer.ts';
import { firstEndingAfter } from '../../tcp/range-set.ts';
import type { DataSpace } from '../data-space.ts';
import type { MpCapable } from '../handshake/mp-capable.ts';
import type { DataReceiver } from '../receive/data-receiver.ts';
import type { DataSender } from './data-sender.ts';
import type { Mapping, MappingsInFlight } from './sending-subflow.ts';

/** A DSS option with a 64-bit Data ACK and a mapping, and what a checksum adds (RFC 8684 figure 9). */
const DSS_LENGTH = 26;
const CHECKSUM_LENGTH = 2;

/** One message of the control stream, which stands at `offset` in it. */
export interface ControlBytes {
  readonly stream: { readonly sendSpace: DataSpace; fillAck(option: Dss): void };
  readonly offset: number;
  readonly bytes: Uint8Array;
}

interface SentMapping extends Mapping {
  readonly checksum: number;
  /** It went out as MP_CAPABLE with data, and is repeated so. */
  readonly withKeys: boolean;
  readonly control: ControlBytes | undefined;
}

const dss = new Dss();

/** What one subflow has sent of the stream, kept until the subflow itself has it acknowledged; and its DSS options. */
export class SentMappings implements MappingsInFlight {
  private readonly mappings: SentMapping[] = [];
  private highest = 0;
  private contiguous = true;
  /** Data that went in our SYN, which subflow sequence numbers in mappings do not count (RFC 8684 appendix B.3). */
  private synBytes = 0;
  /** Where the segment with the infinite mapping starts: zero if none is owed, Infinity until it is sent. */
  private infiniteMappingAt = 0;

  constructor(
    private readonly handshake: Pick<MpCapable, 'multipath' | 'checksums' | 'ackOption'>,
    private readonly sender: Pick<DataSender, 'buffer' | 'space'>,
    private readonly receiver: Pick<DataReceiver, 'space' | 'dataAck' | 'wide'>,
    private readonly shortNumbers: boolean,
  ) {}

  get list(): readonly Mapping[] {
    return this.mappings;
  }

  get highestData(): number {
    return this.highest;
  }

  /** Every byte that the subflow has sent was the stream's next. */
  get inOrder(): boolean {
    return this.contiguous;
  }

  get carriesControl(): boolean {
    return this.mappings.some(({ control }) => control);
  }

  /** The option space that a data segment takes, once the subflow is acknowledged up to `una`. */
  optionBytes(una: number): number {
    if (!this.handshake.multipath && this.infiniteMappingAt < una) return 0;
    return DSS_LENGTH + (this.handshake.checksums ? CHECKSUM_LENGTH : 0);
  }

  skipSynData(length: number): void {
    this.synBytes = length;
  }

  /** The next data carries an infinite mapping (RFC 8684 section 3.7). */
  onFallback(): void {
    this.infiniteMappingAt = Infinity;
  }

  /** Maps the subflow's bytes from `start` on to the stream's from `data` on. */
  add(start: number, data: number, length: number, withKeys: boolean): void {
    const { handshake, sender } = this;
    let checksum = NO_CHECKSUM;
    if (handshake.multipath && handshake.checksums) {
      const sum = sender.buffer.sum(data, data + length);
      checksum = dssChecksum(sender.space!.toWire(data, dss.dsn), this.ssnOf(start), length, sum);
    }
    if (this.infiniteMappingAt === Infinity) this.infiniteMappingAt = start;
    if (data !== start - 1) this.contiguous = false;
    this.highest = Math.max(this.highest, data + length);
    sender.buffer.pin(data, data + length);
    withKeys &&= start === this.synBytes + 1;
    this.mappings.push({ start, end: start + length, data, checksum, withKeys, control: undefined });
  }

  addControl(start: number, control: ControlBytes): void {
    const { stream, offset, bytes } = control;
    const { length } = bytes;
    const checksum = this.handshake.checksums
      ? dssChecksum(stream.sendSpace.toWire(offset), this.ssnOf(start), length, sumBytes(bytes, 0, length))
      : NO_CHECKSUM;
    this.contiguous = false;
    this.mappings.push({ start, end: start + length, data: -length, checksum, withKeys: false, control });
  }

  carries(data: number): boolean {
    return this.mappings.some((mapping) => mapping.data <= data && data < mapping.data + mapping.end - mapping.start);
  }

  at(offset: number): SentMapping {
    const last = this.mappings[this.mappings.length - 1]!;
    return offset >= last.start ? last : this.mappings[firstEndingAfter(this.mappings, offset)]!;
  }

  /** Forgets the mappings that end at or before `offset`. */
  release(offset: number): void {
    const { mappings } = this;
    while (mappings.length > 0 && mappings[0]!.end <= offset) {
      const { data, start, end, control } = mappings.shift()!;
      if (!control) this.sender.buffer.unpin(data, data + end - start);
      // This gives back the room that an idle subflow's list would keep.
      if (mappings.length === 0) mappings.length = 0;
    }
  }

  /** Writes a data segment's MPTCP option. `shortDsn` makes room for TCP-AO. */
  writeOption(writer: SegmentWriter, start: number, stalled: boolean, shortDsn: boolean): void {
    const { handshake } = this;
    const mapping = this.at(start);
    const length = mapping.end - mapping.start;
    if (!handshake.multipath) {
      // On a path that drops options, the mapping would keep this data from ever arriving.
      if (start === this.infiniteMappingAt && !stalled) this.writeMapping(writer, mapping, 0, 0, shortDsn);
    } else if (mapping.withKeys) {
      writer.put(handshake.ackOption(length, mapping.checksum === NO_CHECKSUM ? undefined : mapping.checksum));
    } else {
      this.writeMapping(writer, mapping, length, mapping.checksum, shortDsn);
    }
  }

  writePayload(writer: SegmentWriter, start: number, end: number): void {
    const mapping = this.at(start);
    if (mapping.control) return writer.put(mapping.control.bytes.subarray(start - mapping.start, end - mapping.start));
    const shift = mapping.data - mapping.start;
    for (let at = start + shift; at < end + shift;) {
      const view = this.sender.buffer.view(at, end + shift);
      writer.put(view);
      at += view.length;
    }
  }

  writeDataAck(writer: SegmentWriter): void {
    this.fillAck();
    dss.write(writer);
  }

  /** A DATA_FIN on its own (RFC 8684 section 3.3.3). */
  writeDataFin(writer: SegmentWriter, data: number, shortDsn: boolean): void {
    this.fillMapping(data, 0, 1, shortDsn);
    dss.fin = true;
    if (this.handshake.checksums) dss.checksum = dssChecksum(dss.dsn, 0, 1, 0);
    dss.write(writer);
  }

  private ssnOf(offset: number): number {
    return (offset - this.synBytes) >>> 0;
  }

  private writeMapping(writer: SegmentWriter, mapping: SentMapping, length: number, sum: number, short: boolean): void {
    this.fillMapping(mapping.data, this.ssnOf(mapping.start), length, short);
    if (this.handshake.checksums) dss.checksum = sum;
    if (mapping.control) {
      mapping.control.stream.fillAck(dss);
      mapping.control.stream.sendSpace.toWire(mapping.control.offset, dss.dsn);
    }
    dss.write(writer);
  }

  private fillMapping(data: number, ssn: number, length: number, shortDsn: boolean): void {
    this.fillAck();
    dss.hasMapping = true;
    this.sender.space!.toWire(data, dss.dsn).wide = !this.shortNumbers && !shortDsn;
    dss.ssn = ssn;
    dss.length = length;
  }

  private fillAck(): void {
    const { receiver } = this;
    dss.clear();
    dss.hasAck = true;
    dss.ack.wide = receiver.wide || !this.shortNumbers;
    // Data that follows the SYN+ACK leaves before the peer's key is known. Linux leaves MPTCP if it finds no Data ACK
    // there, and ignores one that is out of range, so we send zero.
    if (receiver.space) receiver.space.toWire(receiver.dataAck, dss.ack);
    else dss.ack.high = dss.ack.low = 0;
  }
}
