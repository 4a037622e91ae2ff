import { NO_BYTES } from '../packet/bytes.ts';
import { ECN_CAPABLE } from '../packet/ip.ts';
import { headerTemplate, type SegmentWriter } from '../packet/segment-writer.ts';
import { ACK, CWR, ECE, FIN, PSH, RST } from '../packet/segment.ts';
import { toWire } from './sequence.ts';
import type { Tcb } from './tcb.ts';

/** Builds and sends a connection's segments, all but its SYNs. */
export class Output {
  readonly template: Uint8Array;

  constructor(private readonly tcb: Tcb) {
    this.template = headerTemplate(tcb.local, tcb.remote, tcb.settings.hopLimit, tcb.settings.dscp);
  }

  /** `fresh` data is sent for the first time, and alone may be marked for ECN (RFC 3168 section 6.1.5). */
  sendData(start: number, end: number, segmentSize: number, fresh: boolean): void {
    const { owner, sender, receiver, agreed, stats } = this.tcb;
    const flags = PSH | (fresh && sender.reducedWindow ? CWR : 0);
    const writer = this.begin(start, flags, fresh && agreed.ecn ? ECN_CAPABLE : 0);
    this.stamp(writer);
    owner.writeData(writer, start, end);
    if (fresh) {
      sender.reducedWindow = false;
      stats.bytesOut += end - start;
    }
    receiver.onAckSent(false);
    this.transmit(segmentSize, Math.ceil((end - start) / segmentSize));
  }

  sendAck(): void {
    this.sendBare(this.tcb.sender.next, 0);
  }

  sendFin(): void {
    this.sendBare(this.tcb.sender.finAt, FIN);
  }

  /** An old sequence number makes the peer answer (RFC 9293 section 3.8.4). */
  sendProbe(): void {
    this.sendBare(this.tcb.sender.una - 1, 0);
  }

  /** An acknowledgment with these options in place of the owner's usual ones. */
  sendOptions(options: Uint8Array, flags = 0): void {
    const writer = this.begin(this.tcb.sender.next, flags);
    // Beside TCP-AO there is no room for an ADD_ADDR of IPv6.
    if (options.length > writer.room) return;
    if (options.length + 10 <= writer.room) this.stamp(writer);
    writer.put(options);
    writer.endOptions();
    this.transmit();
  }

  sendReset(options = NO_BYTES): void {
    this.tcb.env.counters.resetsOut++;
    this.sendOptions(options, RST);
  }

  /** Sends what the environment's writer holds. */
  transmit(segmentSize?: number, packets = 1): void {
    const { env, link, ao, stats } = this.tcb;
    stats.packetsOut += packets;
    env.counters.segmentsOut += packets;
    (ao ?? link).send(env.writer.finish(segmentSize));
  }

  private sendBare(offset: number, flags: number): void {
    const { owner, receiver } = this.tcb;
    const writer = this.begin(offset, flags);
    this.stamp(writer);
    owner.writeAckOptions(writer);
    if (receiver.hasSacks) receiver.writeSacks(writer);
    writer.endOptions();
    // The peer drops a probe unread, so it acknowledges nothing.
    if (offset >= this.tcb.sender.una) receiver.onAckSent(true);
    this.transmit();
  }

  private begin(offset: number, flags: number, ecn = 0): SegmentWriter {
    const { env, iss, receiver, owner, agreed } = this.tcb;
    const window = Math.min(0xffff, owner.advertiseWindow() >>> agreed.receiveScale);
    const all = flags | ACK | (receiver.congested ? ECE : 0);
    env.writer.begin(this.template, toWire(offset, iss), toWire(receiver.next, receiver.irs), all, window, ecn);
    this.tcb.ao?.reserve(env.writer);
    return env.writer;
  }

  private stamp(writer: SegmentWriter): void {
    const { timestamps } = this.tcb;
    if (timestamps.enabled) writer.timestamp(timestamps.value, timestamps.recent);
  }
}
