// Where the tunnels at one of the converter's addresses, in clear or encrypted, hand over what they carry.
import type { ClientFrameReceiver } from '../../packet/frame.ts';
import type { Environment } from '../../session/environment.ts';
import type { PacketSink } from './api.ts';
import { Coalescer } from './coalescer.ts';
import type { Datagram, DatagramSocket } from './socket.ts';
import type { Tunnel } from './tunnel.ts';
import { HEADER_LENGTH, isFrameUp, readType, Tcp, Type } from './wire.ts';

const NO_COUNTS = {
  dropped: 0,
  tunnelsOpened: 0,
  tunnelsRefused: 0,
  rebindings: 0,
  badProofs: 0,
  handshakes: 0,
  handshakesRefused: 0,
  handshakesDeferred: 0,
  forged: 0,
  replayed: 0,
  unknownSessions: 0,
  streams: 0,
};

export type Counters = typeof NO_COUNTS;

export function createCounters(): Counters {
  return { ...NO_COUNTS };
}

export class Intake {
  private readonly coalescer: Coalescer;

  constructor(
    readonly socket: DatagramSocket,
    readonly environment: Environment,
    readonly counters: Counters,
    private readonly stack: PacketSink,
    private readonly frames: ClientFrameReceiver | undefined,
  ) {
    this.coalescer = new Coalescer(stack);
  }

  /** Whether the datagram holds a segment for the listening port, or a frame that someone will read. */
  takes({ bytes, start, end }: Datagram): boolean {
    const type = readType(bytes, start, end);
    if (type !== Type.segmentUp) return type === Type.frameUp && this.frames !== undefined;
    return bytes.readUInt16BE(start + HEADER_LENGTH + Tcp.destinationPort) === this.socket.local.port;
  }

  /** For a datagram that it takes. */
  deliver(tunnel: Tunnel, datagram: Datagram): void {
    if (isFrameUp(datagram.bytes, datagram.start)) tunnel.deliverFrame(this.frames!, datagram);
    else this.coalescer.add(tunnel, datagram);
  }

  endBatch(): void {
    this.coalescer.flush();
    this.frames?.handleBatchEnd();
    this.stack.poll();
  }
}
