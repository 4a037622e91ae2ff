// Cuts the stack's bursts into datagrams, laid end to end as UDP segmentation offload takes them.
import { type Burst, HEADROOM } from '../../packet/burst.ts';
import type { Train } from './socket.ts';
import { firstByte, Flag, HEADER_LENGTH, MAX_UDP_PAYLOAD, SEALING_OVERHEAD, Tcp, type Type } from './wire.ts';

/** What Linux takes in one send: UDP_MAX_SEGMENTS, and the largest UDP payload, less what encryption may add. */
export const MAX_DATAGRAMS = 64;
export const MAX_TRAIN = MAX_UDP_PAYLOAD - MAX_DATAGRAMS * SEALING_OVERHEAD;

const scratch = Buffer.allocUnsafeSlow(MAX_TRAIN);

export interface TrainSink {
  readonly id: Buffer;
  /** The largest inner packet. */
  readonly mtu: number;
  /** Whether the socket reads and writes the ECN field. */
  readonly carriesEcn: boolean;
  /** The train is valid only during the call. */
  sendTrain(train: Train): void;
}

export function sendBurst(burst: Burst, type: Type, sink: TrainSink): void {
  const { bytes, end, headerLength } = burst;
  const tcp = HEADROOM + burst.ipHeaderLength;
  const first = HEADROOM + headerLength;
  const prefix = HEADER_LENGTH + first - tcp;
  const sequence = bytes.readUInt32BE(tcp + Tcp.sequence);
  const trafficClass = readTrafficClass(bytes);
  let flags = bytes[tcp + Tcp.flags]!;
  // An end that cannot see congestion marks must not agree to ECN (RFC 3168 section 6.1.1).
  if (flags & Flag.syn && !sink.carriesEcn) flags &= ~(Flag.ece | Flag.cwr);

  let at = first;
  for (;;) {
    const mtu = sink.mtu;
    // The stack hears of a smaller MTU late, so what it has cut too large is cut again.
    const size = Math.max(1, Math.min(burst.segmentSize, mtu - headerLength));
    const most = Math.min(MAX_DATAGRAMS, Math.floor(MAX_TRAIN / (prefix + size)));
    const payload = Math.min(end - at, (flags & Flag.syn ? 1 : most) * size);
    const count = Math.max(1, Math.ceil(payload / size));

    scratch[0] = firstByte(type);
    scratch.set(sink.id, 1);
    bytes.copy(scratch, HEADER_LENGTH, tcp, first);
    scratch.writeUInt16BE(0, HEADER_LENGTH + Tcp.checksum);
    // The payload is copied once, to the train's end, and then spread by `copyWithin`, which allocates no view.
    bytes.copy(scratch, prefix * count, at, at + payload);
    for (let i = 0; i < count; i++) {
      const datagram = i * (prefix + size);
      const offset = i * size;
      const length = Math.min(size, payload - offset);
      if (i < count - 1)
        scratch.copyWithin(datagram + prefix, prefix * count + offset, prefix * count + offset + length);
      if (i > 0) scratch.copyWithin(datagram, 0, prefix);
      const header = datagram + HEADER_LENGTH;
      const from = at + offset;
      scratch.writeUInt32BE((sequence + from - first) >>> 0, header + Tcp.sequence);
      scratch[header + Tcp.flags] = flagsOfPiece(flags, from === first, from + length === end);
    }
    sink.sendTrain({
      bytes: scratch,
      length: prefix * count + payload,
      datagramSize: prefix + Math.min(size, payload),
      trafficClass,
    });
    if (sink.mtu < mtu) continue; // Refused for its size: the same bytes again, in smaller pieces.
    at += payload;
    // The rest of a SYN's data is the stack's to send again once the connection is open.
    if (at === end || flags & Flag.syn) return;
  }
}

function flagsOfPiece(flags: number, isFirst: boolean, isLast: boolean): number {
  return flags & ~(isFirst ? 0 : Flag.cwr) & ~(isLast ? 0 : Flag.fin | Flag.psh);
}

function readTrafficClass(bytes: Buffer): number {
  return bytes[HEADROOM]! >> 4 === 4 ? bytes[HEADROOM + 1]! : (bytes.readUInt16BE(HEADROOM) >> 4) & 0xff;
}
