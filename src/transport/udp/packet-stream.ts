// A session's packets in a TCP connection, for networks that block UDP. Each has its length in front, in two bytes.
import type { Duplex } from 'node:stream';
import type { Train } from './socket.ts';

/** What the agent sends first. It is neither a Convert header nor a TLS record. */
export const STREAM_PREAMBLE = Buffer.from('PLT2');
/** Bytes that may wait for room in the connection. More are dropped, as a router's queue would drop them. */
export const MAX_STREAM_BACKLOG = 512 << 10;
/** What a full packet costs beyond UDP: TCP's longer header with timestamps, and the length. */
export const STREAM_OVERHEAD = 26;

const LENGTH_BYTES = 2;
/** No tunnel makes a longer one. */
const MAX_PACKET = 1500;

export interface PacketStreamEvents {
  /** `bytes[start..end]`. */
  onPacket(bytes: Buffer, start: number, end: number): void;
  onBatchEnd(): void;
  /** Not called after `close`. */
  onClose(): void;
}

/** The connection may belong to the stack that its packets are for, so it is read and written only between polls. */
export class PacketStream {
  /** The start of a packet whose end has yet to come. */
  private rest: Buffer = Buffer.alloc(0);
  private closed = false;

  constructor(
    private readonly duplex: Duplex,
    private readonly events: PacketStreamEvents,
  ) {
    const onEnd = (): void => this.end();
    duplex.on('readable', () => this.read());
    duplex.on('end', onEnd).on('error', onEnd).on('close', onEnd);
  }

  send({ bytes, length, datagramSize }: Train): void {
    const { duplex } = this;
    if (this.closed || duplex.writableLength > MAX_STREAM_BACKLOG) return;
    const chunk = Buffer.allocUnsafe(length + Math.ceil(length / datagramSize) * LENGTH_BYTES);
    for (let from = 0, to = 0; from < length; from += datagramSize) {
      const size = Math.min(datagramSize, length - from);
      to = chunk.writeUInt16BE(size, to);
      to += bytes.copy(chunk, to, from, from + size);
    }
    if (!duplex.writableCorked) {
      duplex.cork();
      process.nextTick(() => duplex.uncork());
    }
    duplex.write(chunk);
  }

  close(): void {
    this.closed = true;
    process.nextTick(() => this.duplex.destroy());
  }

  private end(): void {
    if (this.closed) return;
    this.close();
    this.events.onClose();
  }

  private read(): void {
    for (let chunk: Buffer | null; !this.closed && (chunk = this.duplex.read());) {
      const bytes = this.rest.length > 0 ? Buffer.concat([this.rest, chunk]) : chunk;
      let at = 0;
      while (!this.closed && at + LENGTH_BYTES <= bytes.length) {
        const end = at + LENGTH_BYTES + bytes.readUInt16BE(at);
        if (end - at > LENGTH_BYTES + MAX_PACKET) this.end();
        if (this.closed || end > bytes.length) break;
        this.events.onPacket(bytes, at + LENGTH_BYTES, end);
        at = end;
      }
      this.rest = bytes.subarray(at);
    }
    this.events.onBatchEnd();
  }
}
