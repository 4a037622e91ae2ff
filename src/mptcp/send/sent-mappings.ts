import { sumBytes } from '../../packet/checksum.ts';
import { Dss, dssChecksum } from '../../packet/dss.ts';
import type { SegmentWriter } from '../../packet/segment-writer.ts';
import { firstEndingAfter } from '../../tcp/range-set.ts';
import type { ControlStream } from '../extensions/control-stream.ts';
import type { Subflow } from '../subflow.ts';

/** Subflow bytes `start` to `end` are the stream's from `data` on. One is made for each burst. */
export interface SentMapping {
  readonly start: number;
  readonly end: number;
  readonly data: number;
  readonly checksum: number;
  /** It went out as MP_CAPABLE with data, and is repeated so. */
  readonly withKeys: boolean;
  /** Set if the bytes are the control stream's, and stand at `offset` in it. `data` then lies outside the data stream. */
  readonly control: { readonly stream: ControlStream; readonly offset: number; readonly bytes: Uint8Array } | undefined;
}

const dss = new Dss();

/** What one subflow has sent of the stream, kept until the subflow itself has it acknowledged; and its DSS options. */
export class Outbound {
  readonly mappings: SentMapping[] = [];

  constructor(private readonly subflow: Subflow) {}

  /** Sends `length` bytes of the stream, from `data` on, as one mapping. */
  send(data: number, length: number): void {
    const { connection, tcb, synBytesOut } = this.subflow;
    const { opening, sender, fallback, multipath } = connection;
    const start = tcb.sending.next;
    const ssn = start - synBytesOut;
    let checksum = -1;
    if (multipath && opening.checksums) {
      checksum = dssChecksum(
        sender.space!.toWire(data, dss.dsn),
        ssn >>> 0,
        length,
        sender.buffer.sum(data, data + length),
      );
    }
    if (fallback.infiniteMappingAt === Infinity) fallback.infiniteMappingAt = start;
    const withKeys = ssn === 1 && this.subflow === connection.first && opening.repeating && opening.version === 1;
    sender.buffer.pin(data, data + length);
    this.mappings.push({ start, end: start + length, data, checksum, withKeys, control: undefined });
    tcb.send(length);
  }

  sendControl(stream: ControlStream, offset: number, bytes: Uint8Array): void {
    const { connection, tcb, synBytesOut } = this.subflow;
    const { length } = bytes;
    const start = tcb.sending.next;
    const sum = sumBytes(bytes, 0, length);
    const checksum = connection.opening.checksums
      ? dssChecksum(stream.sendSpace.toWire(offset), (start - synBytesOut) >>> 0, length, sum)
      : -1;
    this.mappings.push({
      start,
      end: start + length,
      data: -length,
      checksum,
      withKeys: false,
      control: { stream, offset, bytes },
    });
    tcb.send(length);
  }

  /** Whether the stream's byte at `data` is on its way here. */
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
      if (!control) this.subflow.connection.sender.buffer.unpin(data, data + end - start);
    }
    // This gives back the room that an idle subflow's list would keep.
    if (mappings.length === 0) mappings.length = 0;
  }

  writeData(writer: SegmentWriter, start: number, end: number): void {
    const { connection, tcb } = this.subflow;
    const mapping = this.at(start);
    const length = mapping.end - mapping.start;
    if (!connection.multipath) {
      // On a path that drops options, the mapping would keep this data from ever arriving.
      if (start === connection.fallback.infiniteMappingAt && !tcb.liveness.stalled)
        this.writeMapping(writer, mapping, 0, 0);
    } else if (mapping.withKeys) {
      writer.put(connection.opening.ackOption(length, mapping.checksum < 0 ? undefined : mapping.checksum));
    } else {
      this.writeMapping(writer, mapping, length, mapping.checksum);
    }
    writer.endOptions();
    if (mapping.control) return writer.put(mapping.control.bytes.subarray(start - mapping.start, end - mapping.start));
    const shift = mapping.data - mapping.start;
    for (let at = start + shift; at < end + shift;) {
      const view = connection.sender.buffer.view(at, end + shift);
      writer.put(view);
      at += view.length;
    }
  }

  writeDataAck(writer: SegmentWriter): void {
    this.fillAck();
    dss.write(writer);
  }

  /** A DATA_FIN on its own (RFC 8684 section 3.3.3). */
  writeDataFin(writer: SegmentWriter, data: number): void {
    this.fillMapping(data, 0, 1);
    dss.fin = true;
    if (this.subflow.connection.opening.checksums) dss.checksum = dssChecksum(dss.dsn, 0, 1, 0);
    dss.write(writer);
  }

  private writeMapping(writer: SegmentWriter, mapping: SentMapping, length: number, checksum: number): void {
    this.fillMapping(mapping.data, (mapping.start - this.subflow.synBytesOut) >>> 0, length);
    if (this.subflow.connection.opening.checksums) dss.checksum = checksum;
    if (mapping.control) {
      mapping.control.stream.fillAck(dss);
      mapping.control.stream.sendSpace.toWire(mapping.control.offset, dss.dsn);
    }
    dss.write(writer);
  }

  private fillMapping(data: number, ssn: number, length: number): void {
    const { sender, options } = this.subflow.connection;
    this.fillAck();
    dss.hasMapping = true;
    sender.space!.toWire(data, dss.dsn).wide = !options.shortSequenceNumbers && !this.subflow.tcb.aoKeys;
    dss.ssn = ssn;
    dss.length = length;
  }

  private fillAck(): void {
    const { receiver, options } = this.subflow.connection;
    dss.clear();
    dss.hasAck = true;
    dss.ack.wide = receiver.wide || !options.shortSequenceNumbers;
    // Data that follows the SYN+ACK leaves before the peer's key is known. Linux leaves MPTCP if it finds no Data ACK
    // there, and ignores one that is out of range, so we send zero.
    if (receiver.space) receiver.space.toWire(receiver.dataAck, dss.ack);
    else dss.ack.high = dss.ack.low = 0;
  }
}
