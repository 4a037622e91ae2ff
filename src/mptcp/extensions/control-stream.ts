import { NO_BYTES, u16 } from '../../packet/bytes.ts';
import { Dss, type WireDsn } from '../../packet/dss.ts';
import { parseMptcpOption, ResetReason } from '../../packet/mptcp-option.ts';
import type { SegmentWriter } from '../../packet/segment-writer.ts';
import type { Timer } from '../../tcp/environment.ts';
import type { Connection } from '../connection.ts';
import { DataSpace } from '../data-space.ts';
import type { MappedStream } from '../receive/received-mappings.ts';
import type { Subflow } from '../subflow.ts';

export const ControlType = { keySelect: 1, signal: 2, bottlenecks: 3 } as const;

const HEADER = 4;
/** Far below the draft's 64 KB: every message that we have fits in one small segment. */
const MAX_MESSAGE = 256;
/** Messages of one name replace each other, so this is never reached in practice. Past it a message is dropped. */
const MAX_QUEUED = 64;

interface Message {
  readonly name: string;
  readonly bytes: Uint8Array;
  readonly onDelivered?: () => void;
}

const dss = new Dss();

/**
 * A second, reliable stream of TLVs inside the subflows, marked by the S bit of its DSS options and numbered apart
 * from the data (draft-paasch-mptcp-control-stream section 2). One TLV is in flight at a time.
 */
export class ControlStream implements MappedStream {
  /** The next byte expected from the peer, and the start of the message that it belongs to. */
  next = 0;
  private partial = NO_BYTES;
  private ackOn: Subflow | undefined;
  private queue: readonly Message[] = [];
  /** The message in flight starts at `acked`. */
  private acked = 0;
  private current: Message | undefined;
  private carrier: Subflow | undefined;
  private resends = 0;
  private timer: Timer | undefined;

  constructor(private readonly connection: Connection) {}

  /** Control bytes would spoil a fallback to plain TCP, so none is sent while the path may still need one. */
  get ready(): boolean {
    const { fallback, opening, multipath } = this.connection;
    return multipath && opening.remoteKey !== undefined && fallback.unlikely;
  }

  /** Both directions start where the data's numbers do. */
  get space(): DataSpace | undefined {
    const { remoteKey } = this.connection.opening;
    return remoteKey && new DataSpace(remoteKey.idsn, -1);
  }

  get sendSpace(): DataSpace {
    return new DataSpace(this.connection.opening.localKey!.idsn, -1);
  }

  /** A message replaces one of the same name that has not left yet. */
  send(name: string, type: number, value: Uint8Array, onDelivered?: () => void): void {
    const length = HEADER + value.length;
    const others = this.queue.filter((message) => message.name !== name);
    if (others.length >= MAX_QUEUED) return;
    this.queue = others.concat({
      name,
      bytes: Uint8Array.of(type >> 8, type, length >> 8, length, ...value),
      onDelivered,
    });
    this.connection.wake();
  }

  flush(): void {
    if (this.ackOn?.established) this.sendAck(this.ackOn);
    this.ackOn = undefined;
    if (!this.current && this.queue.length > 0 && this.ready) {
      this.current = this.queue[0];
      this.queue = this.queue.slice(1);
    }
    if (!this.current || this.carrier?.working) return;
    const subflow = this.connection.signals.carrier();
    if (!subflow || subflow.allowance() < this.current.bytes.length) return;
    this.carrier = subflow;
    this.connection.fallback.forbid();
    this.connection.env.counters.controlMessagesSent++;
    subflow.outbound.sendControl(this, this.acked, this.current.bytes);
    this.timer ??= this.connection.env.timer(this);
    this.timer.arm(this.connection.env.now + subflow.tcb.rtt.rto * 2 ** Math.min(this.resends + 1, 6));
  }

  /** Fills in the Control ACK of a DSS option with the S bit. */
  fillAck(option: Dss): void {
    option.control = option.hasAck = option.ack.wide = true;
    this.space!.toWire(this.next, option.ack);
  }

  onAck(ack: WireDsn): void {
    const { current } = this;
    if (!current || this.sendSpace.toOffset(ack, this.acked) !== this.acked + current.bytes.length) return;
    this.acked += current.bytes.length;
    this.current = this.carrier = undefined;
    this.resends = 0;
    this.close();
    current.onDelivered?.();
  }

  insert(offset: number, bytes: Uint8Array, start: number, end: number, subflow: Subflow): void {
    this.ackOn = subflow;
    const from = start + this.next - offset;
    if (offset > this.next || from >= end) return;
    this.partial = Buffer.concat([this.partial, bytes.subarray(from, end)]);
    this.next += end - from;
    while (this.partial.length >= HEADER) {
      const length = u16(this.partial, 2);
      if (length < HEADER || length > MAX_MESSAGE) return this.onMalformed(subflow);
      if (this.partial.length < length) return;
      const message = this.partial.subarray(0, length);
      this.partial = length < this.partial.length ? this.partial.subarray(length) : NO_BYTES;
      this.obey(u16(message, 0), message.subarray(HEADER), subflow);
    }
  }

  /** The control stream has no end of its own. */
  onFin(): void {}

  close(): void {
    this.timer?.dispose();
    this.timer = undefined;
  }

  /** The subflow repairs its own losses. This is for a lost Control ACK, which only a repeat can draw again. */
  onTimer(): void {
    const { carrier } = this;
    this.resends++;
    if (carrier?.working && carrier.outbound.mappings.some(({ control }) => control)) {
      return this.timer!.arm(this.connection.env.now + carrier.tcb.rtt.rto);
    }
    this.carrier = undefined;
    this.connection.wake();
  }

  /** An unknown type is passed over. */
  private obey(type: number, value: Uint8Array, subflow: Subflow): void {
    const { extensions, addresses } = this.connection;
    if (type === ControlType.keySelect) extensions!.keySelection!.onMessage(value);
    if (type === ControlType.bottlenecks) extensions!.feedback!.onMessage(value);
    const option = type === ControlType.signal && value.length >= 3 ? parseMptcpOption(value) : undefined;
    if (option?.type === 'addAddress') addresses.onAddAddress(option, subflow);
    if (option?.type === 'removeAddress') addresses.onRemoveAddress(option.ids);
    if (option?.type === 'priority' && option.id !== undefined) addresses.onPriority(option.backup, option.id);
  }

  /** The message is taken back, to be read afresh if the peer sends it on another subflow. */
  private onMalformed(subflow: Subflow): void {
    this.next -= this.partial.length;
    this.partial = NO_BYTES;
    this.connection.env.counters.mappingErrors++;
    subflow.reset(ResetReason.protocolError);
  }

  private sendAck(subflow: Subflow): void {
    dss.clear();
    this.fillAck(dss);
    subflow.sendAckWith((writer: SegmentWriter) => dss.write(writer));
  }
}
