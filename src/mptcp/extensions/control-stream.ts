import { NO_BYTES, u16 } from '../../packet/bytes.ts';
import { Dss, type WireDsn } from '../../packet/dss.ts';
import type { SegmentWriter } from '../../packet/segment-writer.ts';
import { DataSpace } from '../data-space.ts';
import type { Environment } from '../environment.ts';
import type { MpCapable } from '../handshake/mp-capable.ts';
import type { MappedStream } from '../receive/received-mappings.ts';
import type { Subflow } from '../subflow.ts';

export const ControlType = { keySelect: 1, signal: 2, bottlenecks: 3 } as const;

/** A message's length includes its header. */
const Field = { type: 0, length: 2 } as const;
const HEADER = 4;
/** Far below the draft's 64 KB: every message that we have fits in one small segment. */
const MAX_MESSAGE = 256;
/** Messages of one name replace each other, so this is never reached in practice. Past it a message is dropped. */
const MAX_QUEUED = 64;
const MAX_BACKOFF_EXPONENT = 6;

export interface ControlMessage {
  readonly type: number;
  readonly value: Uint8Array;
}

interface Outgoing {
  readonly name: string;
  readonly bytes: Uint8Array;
}

const dss = new Dss();

/**
 * A second, reliable stream of TLVs inside the subflows, marked by the S bit of its DSS options and numbered apart
 * from the data (draft-paasch-mptcp-control-stream section 2). One TLV is in flight at a time.
 */
export class ControlStream implements MappedStream {
  private received = 0;
  /** What has come and has not been read as a whole message. */
  private partial = NO_BYTES;
  private heard = false;
  private ackOn: Subflow | undefined;
  private queue: readonly Outgoing[] = [];
  /** The message in flight starts at `acked`. */
  private acked = 0;
  private current: Outgoing | undefined;
  private carrier: Subflow | undefined;
  private resends = 0;
  private deadline = Infinity;

  constructor(
    private readonly env: Pick<Environment, 'now' | 'counters'>,
    private readonly keys: Pick<MpCapable, 'localKey' | 'remoteKey'>,
  ) {}

  /** The next byte expected from the peer. */
  get next(): number {
    return this.received;
  }

  /** Both directions start where the data's numbers do. */
  get space(): DataSpace | undefined {
    const { remoteKey } = this.keys;
    return remoteKey && new DataSpace(remoteKey.idsn, -1);
  }

  get sendSpace(): DataSpace {
    return new DataSpace(this.keys.localKey!.idsn, -1);
  }

  get due(): number {
    return this.deadline;
  }

  /** `flush` may have something to do. */
  get pending(): boolean {
    return this.ackOn !== undefined || this.current !== undefined || this.queue.length > 0;
  }

  /** A message replaces one of the same name that has not left yet. */
  send(name: string, type: number, value: Uint8Array): void {
    const length = HEADER + value.length;
    const others = this.queue.filter((message) => message.name !== name);
    if (others.length >= MAX_QUEUED) return;
    this.queue = others.concat({ name, bytes: Uint8Array.of(type >> 8, type, length >> 8, length, ...value) });
  }

  /** Sends the acknowledgment that is owed, and a message on `subflow`. A new one is begun only when `ready`. */
  flush(subflow: Subflow | undefined, ready: boolean): void {
    if (this.ackOn?.established) this.sendAck(this.ackOn);
    this.ackOn = undefined;
    if (!this.current && this.queue.length > 0 && ready) {
      this.current = this.queue[0];
      this.queue = this.queue.slice(1);
    }
    if (!this.current || this.carrier?.working) return;
    if (!subflow || subflow.allowance() < this.current.bytes.length) return;
    this.carrier = subflow;
    this.env.counters.controlMessagesSent++;
    subflow.sendControl({ stream: this, offset: this.acked, bytes: this.current.bytes });
    this.deadline = this.env.now + subflow.rtt.rto * 2 ** Math.min(this.resends + 1, MAX_BACKOFF_EXPONENT);
  }

  /** Fills in the Control ACK of a DSS option with the S bit. */
  fillAck(option: Dss): void {
    option.control = option.hasAck = option.ack.wide = true;
    this.space!.toWire(this.received, option.ack);
  }

  /** Returns the type of the message that this has delivered. */
  onAck(ack: WireDsn): number | undefined {
    const { current } = this;
    if (!current || this.sendSpace.toOffset(ack, this.acked) !== this.acked + current.bytes.length) return undefined;
    this.acked += current.bytes.length;
    this.current = this.carrier = undefined;
    this.resends = 0;
    this.deadline = Infinity;
    return u16(current.bytes, Field.type);
  }

  insert(offset: number, bytes: Uint8Array, start: number, end: number): void {
    this.heard = true;
    const from = start + this.received - offset;
    if (offset > this.received || from >= end) return;
    this.partial = Buffer.concat([this.partial, bytes.subarray(from, end)]);
    this.received += end - from;
  }

  /** Returns the whole messages among the bytes that `subflow` has just brought, if it has brought any. */
  read(subflow: Subflow): { messages: ControlMessage[]; malformed: boolean } | undefined {
    if (!this.heard) return undefined;
    this.heard = false;
    this.ackOn = subflow;
    const messages: ControlMessage[] = [];
    while (this.partial.length >= HEADER) {
      const { partial } = this;
      const length = u16(partial, Field.length);
      if (length < HEADER || length > MAX_MESSAGE) {
        // The message is taken back, to be read afresh if the peer sends it on another subflow.
        this.received -= partial.length;
        this.partial = NO_BYTES;
        this.env.counters.mappingErrors++;
        return { messages, malformed: true };
      }
      if (partial.length < length) break;
      messages.push({ type: u16(partial, Field.type), value: partial.subarray(HEADER, length) });
      this.partial = length < partial.length ? partial.subarray(length) : NO_BYTES;
    }
    return { messages, malformed: false };
  }

  /** The subflow repairs its own losses. This is for a lost Control ACK, which only a repeat can draw again. */
  onTimer(): void {
    const { carrier } = this;
    const underWay = carrier?.working && carrier.carriesControl;
    this.resends++;
    this.deadline = underWay ? this.env.now + carrier.rtt.rto : Infinity;
    if (!underWay) this.carrier = undefined;
  }

  private sendAck(subflow: Subflow): void {
    dss.clear();
    this.fillAck(dss);
    subflow.sendAckWith((writer: SegmentWriter) => dss.write(writer));
  }
}
