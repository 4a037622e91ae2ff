import type { WireDsn } from '../../packet/dss.ts';
import { PagedBuffer } from '../../tcp/paged-buffer.ts';
import { RangeSet } from '../../tcp/range-set.ts';
import { bufferLimit, sendBufferSize } from '../buffer-tuning.ts';
import type { Connection } from '../connection.ts';
import { DataSpace } from '../data-space.ts';
import { sendCopies } from './redundant.ts';
import { Rescue } from './reinjection.ts';
import { earliestArrival, eligible, type Scheduler } from './scheduler.ts';
import type { Subflow } from '../subflow.ts';
import { Watchdog } from './data-retransmit-timer.ts';

/** The stream to the peer: its buffer, the shared window, and the dealing of bytes to subflows. */
export class DataSender {
  /** The stream's bytes before this went in the SYN, and have no data sequence numbers. */
  origin = 0;
  space: DataSpace | undefined;
  /** How far the stream is acknowledged, sent at least once, and written by the application. */
  acked = 0;
  sent = 0;
  written = 0;
  fin: 'none' | 'wanted' | 'sent' | 'acked' = 'none';
  /** Lets one segment out that is too small to be worth sending (RFC 9293 section 3.8.6.2.1). */
  overrideSillyWindow = false;
  readonly buffer: PagedBuffer;
  /** Ranges to send again, ahead of new data. */
  readonly reinjections = new RangeSet();
  readonly watchdog: Watchdog;
  private readonly scheduler: Scheduler = earliestArrival;
  /** Made when there are first two subflows to choose from, and data under way. */
  private rescue: Rescue | undefined;
  /** The right edge of the peer's window. */
  private edge = 0;
  /** The application has found the buffer full, and waits to be told of room. */
  private blocked = false;

  constructor(private readonly connection: Connection) {
    this.buffer = new PagedBuffer(connection.env.pool);
    this.watchdog = new Watchdog(connection, this);
  }

  /** Mapped data has been acknowledged, so MPTCP options pass both ways. */
  get confirmed(): boolean {
    return this.acked > this.origin || this.fin === 'acked';
  }

  get writable(): number {
    const room = this.fin === 'none' ? this.room() : 0;
    if (room === 0) this.blocked = true;
    return room;
  }

  write(bytes: Uint8Array): number {
    const room = this.writable;
    const count = Math.min(room, bytes.length);
    this.writeAll(count === bytes.length ? bytes : bytes.subarray(0, count));
    if (count === room) this.blocked = true;
    return count;
  }

  writeAll(bytes: Uint8Array): void {
    this.buffer.write(this.written, bytes, 0, bytes.length);
    this.written += bytes.length;
  }

  /** The first subflow can carry data. `synBytes` of the stream have arrived with the SYN. */
  start(synBytes: number): void {
    const { opening, first } = this.connection;
    this.origin = this.sent = synBytes;
    this.edge = synBytes + first.tcb.sending.window;
    if (opening.localKey) this.space = new DataSpace(opening.localKey.idsn, synBytes - 1);
    this.advance(synBytes);
  }

  /** Returns false for a number that acknowledges nothing of ours. */
  onDataAck(dsn: WireDsn, window: number): boolean {
    const offset = this.space!.toOffset(dsn, this.acked);
    const finSent = this.fin === 'sent' || this.fin === 'acked';
    if (offset < this.origin || offset > this.sent + Number(finSent)) return false;
    if (offset > this.sent) this.fin = 'acked';
    this.openWindow(window, offset);
    this.advance(Math.min(offset, this.sent));
    return true;
  }

  openWindow(window: number, from = this.origin): void {
    this.edge = Math.max(this.edge, from + window);
  }

  /** Without MPTCP, the subflow's acknowledgments are the stream's. */
  onPlainAck(subflow: Subflow): void {
    const { una, finAt } = subflow.tcb.sending;
    if (una > finAt) this.fin = 'acked';
    this.reinjections.ranges.length = 0;
    this.advance(Math.min(this.sent, una - 1));
  }

  /** What this subflow has on its way must go by another. */
  reinjectFrom(subflow: Subflow): void {
    for (const { data, start, end } of subflow.outbound.mappings) {
      this.reinjections.add(Math.max(data, this.acked), data + end - start);
    }
  }

  /** The subflow works after all, and will deliver what it has. */
  cancelReinjection(subflow: Subflow): void {
    for (const { data, start, end } of subflow.outbound.mappings) this.reinjections.remove(data, data + end - start);
  }

  /** Sends all that may be sent now. */
  flush(): void {
    const { connection } = this;
    const { subflows } = connection;
    for (const { tcb } of subflows) tcb.repair();
    const usable = eligible(subflows);
    if (this.acked < this.written) this.deal(usable);
    for (const { tcb } of subflows) tcb.onIdle(this.sent < this.written);
    if (this.fin === 'wanted' && this.sent === this.written && usable.some(({ tcb }) => tcb.synchronized)) {
      this.fin = 'sent';
      this.sendDataFin(usable);
    }
    if (!connection.multipath && (this.fin === 'sent' || this.fin === 'acked')) connection.first.tcb.shutdown();
    this.watchdog.watch();
  }

  /** Sends bytes that have been sent before. */
  sendAgain(subflow: Subflow, start: number, length: number): void {
    this.connection.fallback.forbid();
    this.sendOn(subflow, start, length);
  }

  sendDataFin(usable: readonly Subflow[]): void {
    if (this.connection.multipath) for (const subflow of usable) subflow.sendDataFin();
  }

  close(): void {
    this.watchdog.close();
    this.buffer.clear();
  }

  private room(): number {
    const { subflows, env } = this.connection;
    return Math.max(0, sendBufferSize(subflows, env.pool) - (this.written - this.acked));
  }

  private advance(acked: number): void {
    if (acked <= this.acked) return;
    this.acked = acked;
    this.buffer.release(acked);
    if (this.reinjections.first) this.reinjections.remove(0, acked);
    this.watchdog.onProgress();
    // Waiting for a good part of the buffer keeps the application's writes large.
    if (this.blocked && this.room() * 8 >= this.written - acked) {
      this.blocked = false;
      this.connection.events.writable = true;
    }
  }

  private deal(usable: readonly Subflow[]): void {
    const { connection } = this;
    const { now } = connection.env;
    if (usable.length < 2 || !connection.multipath) {
      while (this.sendBurst(usable));
    } else if (connection.sendsRedundantly) {
      do sendCopies(this, usable);
      while (this.sendBurst(usable));
    } else {
      const rescue = (this.rescue ??= new Rescue(this, connection.env.counters));
      const playing = rescue.review(usable, now);
      rescue.fillOverdueGaps(playing, now);
      while (this.sendBurst(playing));
      rescue.useSpareCapacity(playing, now);
      rescue.measureIdle(usable, now);
    }
  }

  private sendBurst(usable: readonly Subflow[]): boolean {
    const { env } = this.connection;
    const again = this.reinjections.first;
    const waiting = (again ? again.end - again.start : 0) + this.written - this.sent;
    if (waiting === 0) return false;
    // An application that has filled the buffer has more to come.
    const backlog = this.blocked && this.fin === 'none' ? Infinity : waiting;
    const window = Math.min(this.edge - this.acked, bufferLimit(env.pool));
    const subflow = this.scheduler.pick(usable, backlog, window, env.now) ?? lastResort(usable, env.now);
    if (!subflow) return false;
    if (!again) return this.sendNew(subflow);
    const { start } = again;
    const length = Math.min(again.end - start, subflow.allowance());
    this.reinjections.remove(start, start + length);
    env.counters.reinjections++;
    this.sendAgain(subflow, start, length);
    return true;
  }

  private sendNew(subflow: Subflow): boolean {
    const { multipath, options } = this.connection;
    const { segmentSize, maxWindow } = subflow.tcb.sending;
    const waiting = this.written - this.sent;
    const allowance = subflow.allowance();
    let length = Math.min(waiting, allowance, multipath ? this.edge - this.sent : Infinity);
    if (length > segmentSize && length < waiting && length !== subflow.tcb.mtuProbeDue) length -= length % segmentSize;
    if (length <= 0) return false;
    if (length < segmentSize && !this.overrideSillyWindow && subflow.tcb.synchronized) {
      const silly = length < waiting && length < maxWindow / 2;
      if (silly || (options.nagle && this.acked < this.sent && this.fin === 'none')) return false;
    }
    this.overrideSillyWindow = false;
    this.sent += length;
    this.sendOn(subflow, this.sent - length, length);
    return true;
  }

  private sendOn(subflow: Subflow, start: number, length: number): void {
    subflow.copiedUpTo = Math.max(subflow.copiedUpTo, start + length);
    subflow.outbound.send(start, length);
  }
}

/** Whatever a scheduler says, data must not wait when no acknowledgment or pacer is going to ask again. */
function lastResort(usable: readonly Subflow[], now: number): Subflow | undefined {
  for (const { tcb } of usable)
    if (tcb.sending.una < tcb.sending.next || tcb.sending.pacedUntil > now) return undefined;
  return usable.find((subflow) => subflow.allowance() > 0);
}
