import type { WireDsn } from '../../packet/dss.ts';
import type { MemoryAccount } from '../../tcp/memory.ts';
import { PagedBuffer } from '../../tcp/paged-buffer.ts';
import { RangeSet } from '../../tcp/range-set.ts';
import { bufferLimit, sendBufferSize } from '../buffer-tuning.ts';
import { DataSpace } from '../data-space.ts';
import type { Environment } from '../environment.ts';
import type { MpCapable } from '../handshake/mp-capable.ts';
import { DataRetransmitTimer } from './data-retransmit-timer.ts';
import type { Scheduler, SendQueue } from './scheduler.ts';
import type { SendingSubflow } from './sending-subflow.ts';

type Subflows = readonly SendingSubflow[];

/** The stream to the peer: its buffer, the window that all subflows share, and what has to go again. */
export class DataSender implements SendQueue {
  readonly buffer: PagedBuffer;
  private numbering: DataSpace | undefined;
  private synBytes = 0;
  private ackedTo = 0;
  private sentTo = 0;
  private writtenTo = 0;
  private fin: 'none' | 'wanted' | 'sent' | 'acked' = 'none';
  /** The right edge of the peer's window. */
  private edge = 0;
  /** The application has found the buffer full, and waits to be told of room. */
  private blocked = false;
  private roomOpened = false;
  /** Lets one segment out that is too small to be worth sending (RFC 9293 section 3.8.6.2.1). */
  private overrideSillyWindow = false;
  /** Ranges to send again, ahead of new data. */
  private readonly reinjections = new RangeSet();
  private readonly timer = new DataRetransmitTimer();

  constructor(
    private readonly env: Pick<Environment, 'counters'>,
    private readonly memory: MemoryAccount,
    private readonly handshake: Pick<MpCapable, 'multipath' | 'keyConfirmed'>,
    private readonly nagle: boolean,
  ) {
    this.buffer = new PagedBuffer(memory);
  }

  /** The stream's bytes before this went in the SYN, and have no data sequence numbers. */
  get origin(): number {
    return this.synBytes;
  }

  get space(): DataSpace | undefined {
    return this.numbering;
  }

  get acked(): number {
    return this.ackedTo;
  }

  get sent(): number {
    return this.sentTo;
  }

  /** All that the application has written is acknowledged. */
  get drained(): boolean {
    return this.ackedTo === this.writtenTo;
  }

  get hasUnsent(): boolean {
    return this.sentTo < this.writtenTo;
  }

  get finSent(): boolean {
    return this.fin === 'sent' || this.fin === 'acked';
  }

  get finAcked(): boolean {
    return this.fin === 'acked';
  }

  get backlog(): number {
    const again = this.reinjections.first;
    const waiting = (again ? again.end - again.start : 0) + this.writtenTo - this.sentTo;
    return waiting > 0 && this.blocked && this.fin === 'none' ? Infinity : waiting;
  }

  get backlogged(): boolean {
    return this.blocked || this.writtenTo - this.sentTo > this.sentTo - this.ackedTo;
  }

  get windowShut(): boolean {
    return this.handshake.multipath && this.sentTo >= this.edge && !this.reinjections.first;
  }

  get window(): number {
    return Math.min(this.edge - this.ackedTo, bufferLimit(this.memory));
  }

  get due(): number {
    return this.timer.due;
  }

  // The application's side

  /** How many bytes `write` would take. */
  writable(subflows: Subflows): number {
    const room = this.fin === 'none' ? this.room(subflows) : 0;
    if (room === 0) this.blocked = true;
    return room;
  }

  write(bytes: Uint8Array, subflows: Subflows): number {
    const room = this.writable(subflows);
    const count = Math.min(room, bytes.length);
    this.writeAll(count === bytes.length ? bytes : bytes.subarray(0, count));
    if (count === room) this.blocked = true;
    return count;
  }

  writeAll(bytes: Uint8Array): void {
    this.buffer.write(this.writtenTo, bytes, 0, bytes.length);
    this.writtenTo += bytes.length;
  }

  end(): void {
    if (this.fin === 'none') this.fin = 'wanted';
  }

  /** True once, when a full buffer has room again. */
  takeWritable(): boolean {
    const { roomOpened } = this;
    this.roomOpened = false;
    return roomOpened;
  }

  // Acknowledgments

  /** The first subflow can carry data. `synBytes` of the stream have arrived with the SYN. */
  start(synBytes: number, idsn: WireDsn | undefined, first: SendingSubflow): void {
    this.synBytes = this.sentTo = synBytes;
    this.edge = synBytes + first.sending.window;
    if (idsn) this.numbering = new DataSpace(idsn, synBytes - 1);
    this.advance(synBytes, [first]);
  }

  /** Returns false for a number that acknowledges nothing of ours. */
  onDataAck(dsn: WireDsn, window: number, subflows: Subflows): boolean {
    const offset = this.numbering!.toOffset(dsn, this.ackedTo);
    if (offset < this.synBytes || offset > this.sentTo + Number(this.finSent)) return false;
    if (offset > this.sentTo) this.fin = 'acked';
    this.openWindow(window, offset);
    this.advance(Math.min(offset, this.sentTo), subflows);
    return true;
  }

  openWindow(window: number, from = this.synBytes): void {
    this.edge = Math.max(this.edge, from + window);
  }

  /** Without MPTCP, the one subflow's acknowledgments are the stream's. */
  onPlainAck({ sending: { una, finAt } }: SendingSubflow, subflows: Subflows): void {
    if (una > finAt) this.fin = 'acked';
    if (this.reinjections.first) this.reinjections.remove(0, Infinity);
    this.advance(Math.min(this.sentTo, una - 1), subflows);
  }

  /** The peer has had every byte, and is gone before it could acknowledge the end. */
  assumeFinAcked(): void {
    this.fin = 'acked';
  }

  /** Whether the number is that of a byte that we have sent. */
  hasSent(dsn: WireDsn): boolean {
    const offset = this.numbering!.toOffset(dsn, this.ackedTo);
    return offset >= this.synBytes && offset < this.sentTo;
  }

  // Sending

  /** Sends the data that may go now. */
  sendData(now: number, usable: Subflows, all: Subflows, scheduler: Scheduler): void {
    const only = usable[0];
    if (!only) return;
    // A subflow that has just been made a backup may still have data under way.
    const alone =
      usable.length === 1 && !all.some((each) => each !== only && each.working && each.inFlight.list.length > 0);
    if (!alone) return scheduler.schedule(this, usable, all, now);
    while (this.backlog > 0 && !this.windowShut && only.allowance() > 0 && this.sendNext(only));
  }

  /** Follows `sendData`: sends the DATA_FIN if its turn has come, and keeps the timer running. */
  finishSending(now: number, usable: Subflows): void {
    if (this.fin === 'wanted' && !this.hasUnsent && usable.some(({ synchronized }) => synchronized)) {
      this.fin = 'sent';
      if (this.handshake.multipath) this.sendDataFin(usable);
    }
    if (this.drained && this.fin !== 'sent') return this.timer.stop();
    if (this.timer.due < Infinity) return;
    let timeoutMs = 0;
    for (const { liveness } of usable) timeoutMs = Math.max(timeoutMs, liveness.stallTimeout);
    this.timer.start(now, timeoutMs);
  }

  sendNext(subflow: SendingSubflow): boolean {
    const again = this.reinjections.first;
    if (!again) return this.sendNew(subflow);
    const { start } = again;
    const length = Math.min(again.end - start, subflow.allowance());
    if (length === 0) return false;
    this.reinjections.remove(start, start + length);
    this.env.counters.reinjections++;
    subflow.sendData(start, length);
    return true;
  }

  sendAgain(subflow: SendingSubflow, start: number, length: number): void {
    const [from, to] = [Math.max(start, this.ackedTo), Math.min(start + length, this.sentTo)];
    if (from < to) subflow.sendData(from, to - from);
  }

  reinjectFrom(subflow: SendingSubflow): void {
    for (const { data, start, end } of subflow.inFlight.list) {
      this.reinjections.add(Math.max(data, this.ackedTo), data + end - start);
    }
  }

  /** The subflow works after all, and will deliver what it has. */
  cancelReinjection(subflow: SendingSubflow): void {
    for (const { data, start, end } of subflow.inFlight.list) this.reinjections.remove(data, data + end - start);
  }

  close(): void {
    this.timer.stop();
    this.buffer.clear();
  }

  // The timer

  /** Returns since when a Data ACK has been owed, or Infinity if the stream only waits for the window. */
  onTimer(): number {
    this.timer.onExpiry();
    if (this.ackedTo === this.sentTo && this.hasUnsent) this.overrideSillyWindow = true;
    const owed = this.handshake.multipath && (this.ackedTo < this.sentTo || this.fin === 'sent');
    return owed ? this.timer.waitingSince : Infinity;
  }

  /**
   * Sends again what the owed Data ACK is for. `bare` says that the last segment on a usable subflow had no MPTCP
   * option; the verdict then may be that the Data ACK is being stripped.
   */
  retransmit(subflows: Subflows, usable: Subflows, bare: boolean, mayFallBack: boolean): 'options-missing' | undefined {
    const { timer } = this;
    const outstanding = this.ackedTo < this.sentTo;
    if (outstanding && !this.headIsAbandoned(subflows)) return undefined;
    if (bare && timer.repeated) return 'options-missing';
    if (!outstanding) {
      this.sendDataFin(usable);
    } else if (!mayFallBack || (!bare && timer.repeated && this.handshake.keyConfirmed)) {
      // A repair rules out a fallback, so a lone subflow has first waited for a Data ACK that was merely lost.
      timer.beginRepair(this.sentTo);
      this.repair();
    }
    return undefined;
  }

  /** The first unacknowledged byte is neither queued nor on its way. */
  private headIsAbandoned(subflows: Subflows): boolean {
    if (!this.handshake.multipath || this.reinjections.at(this.ackedTo)) return false;
    return !subflows.some(({ working, inFlight }) => working && inFlight.carries(this.ackedTo));
  }

  private repair(): void {
    const { start, end } = this.timer.nextRepair(this.ackedTo, this.sentTo);
    this.env.counters.dataRepairs++;
    this.reinjections.add(start, end);
  }

  private room(subflows: Subflows): number {
    return Math.max(0, sendBufferSize(subflows, this.memory) - (this.writtenTo - this.ackedTo));
  }

  private advance(acked: number, subflows: Subflows): void {
    if (acked <= this.ackedTo) return;
    this.ackedTo = acked;
    this.buffer.release(acked);
    if (this.reinjections.first) this.reinjections.remove(0, acked);
    if (this.timer.onProgress(acked) && this.headIsAbandoned(subflows)) this.repair();
    // Waiting for a good part of the buffer keeps the application's writes large.
    if (this.blocked && this.room(subflows) * 8 >= this.writtenTo - acked) {
      this.blocked = false;
      this.roomOpened = true;
    }
  }

  private sendNew(subflow: SendingSubflow): boolean {
    const { segmentSize, maxWindow } = subflow.sending;
    const waiting = this.writtenTo - this.sentTo;
    let length = Math.min(waiting, subflow.allowance(), this.handshake.multipath ? this.edge - this.sentTo : Infinity);
    if (length > segmentSize && length < waiting && length !== subflow.mtuProbeDue) length -= length % segmentSize;
    if (length <= 0) return false;
    if (length < segmentSize && !this.overrideSillyWindow && subflow.synchronized) {
      const silly = length < waiting && length < maxWindow / 2;
      if (silly || (this.nagle && this.ackedTo < this.sentTo && this.fin === 'none')) return false;
    }
    this.overrideSillyWindow = false;
    this.sentTo += length;
    subflow.sendData(this.sentTo - length, length);
    return true;
  }

  private sendDataFin(usable: Subflows): void {
    for (const subflow of usable) subflow.sendDataFin(this.writtenTo);
  }
}
