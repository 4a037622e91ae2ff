// Both ends of the UDP transport over sockets in memory, with a NAT between them and recorders in place of stacks.
import { addressBytes, type Endpoint, readAddress, sameEndpoint } from '../../../../src/packet/address.ts';
import { type Burst, HEADROOM } from '../../../../src/packet/burst.ts';
import type { ClientTunnel } from '../../../../src/packet/frame.ts';
import type { Link } from '../../../../src/tcp/link.ts';
import { UdpClient } from '../../../../src/transport/udp/client.ts';
import { createCounters } from '../../../../src/transport/udp/intake.ts';
import { UdpListener } from '../../../../src/transport/udp/server.ts';
import type { DatagramSocket, Receiver, Train } from '../../../../src/transport/udp/socket.ts';
import { Flag } from '../../../../src/transport/udp/wire.ts';

export const LAPTOP = { address: '192.168.1.2', port: 40_000 };
export const CONVERTER = { address: '198.51.100.2', port: 5124 };
export const PUBLIC = { address: '198.18.1.1', port: 1111 };

export interface Segment {
  from?: Endpoint;
  to?: Endpoint;
  flags?: number;
  sequence?: number;
  options?: Uint8Array;
  payload?: Uint8Array;
  segmentSize?: number;
  trafficClass?: number;
}

export function burstOf(segment: Segment): Burst {
  const { from = LAPTOP, to = CONVERTER, options = Buffer.alloc(0), payload = Buffer.alloc(0) } = segment;
  const v6 = to.address.includes(':');
  const ip = Buffer.alloc(v6 ? 40 : 20);
  ip.writeUInt16BE(v6 ? 0x6000 | ((segment.trafficClass ?? 0) << 4) : 0x4500 | (segment.trafficClass ?? 0));
  ip.set(addressBytes(from.address), v6 ? 8 : 12);
  ip.set(addressBytes(to.address), v6 ? 24 : 16);
  const tcp = Buffer.alloc(20);
  tcp.writeUInt16BE(from.port, 0);
  tcp.writeUInt16BE(to.port, 2);
  tcp.writeUInt32BE(segment.sequence ?? 0, 4);
  tcp[12] = (20 + options.length) << 2;
  tcp[13] = segment.flags ?? Flag.ack;
  const bytes = Buffer.concat([Buffer.alloc(HEADROOM), ip, tcp, options, payload]);
  const headerLength = ip.length + 20 + options.length;
  return {
    bytes,
    end: bytes.length,
    ipHeaderLength: ip.length,
    headerLength,
    segmentSize: segment.segmentSize ?? 1400,
  };
}

export class Recorder {
  readonly packets: ReturnType<typeof decode>[] = [];
  subflows = 1;
  onPoll = () => {};

  handlePacket(link: Link, packet: Uint8Array) {
    this.packets.push(decode(link, Buffer.from(packet)));
  }

  poll() {
    this.onPoll();
    return Infinity;
  }

  usage() {
    return { connections: this.subflows, subflows: this.subflows, timers: 0, bufferBytes: 0 };
  }

  get payload() {
    return Buffer.concat(this.packets.map(({ payload }) => payload));
  }
}

export class FrameRecorder<Tunnel> {
  readonly frames: { tunnel: Tunnel; bytes: Buffer }[] = [];
  readonly closed: Tunnel[] = [];
  batches = 0;

  handleFrame(tunnel: Tunnel, bytes: Buffer, start: number, end: number) {
    this.frames.push({ tunnel, bytes: Buffer.from(bytes.subarray(start, end)) });
  }

  handleBatchEnd() {
    this.batches++;
  }

  handleClose(tunnel: Tunnel) {
    this.closed.push(tunnel);
  }
}

function decode(link: Link, packet: Buffer) {
  const v6 = packet[0]! >> 4 === 6;
  const tcp = v6 ? 40 : 20;
  const data = tcp + (packet[tcp + 12]! >> 4) * 4;
  return {
    link,
    from: { address: readAddress(packet, v6 ? 8 : 12, v6 ? 6 : 4), port: packet.readUInt16BE(tcp) },
    to: { address: readAddress(packet, v6 ? 24 : 16, v6 ? 6 : 4), port: packet.readUInt16BE(tcp + 2) },
    trafficClass: v6 ? (packet.readUInt16BE(0) >> 4) & 255 : packet[1]!,
    lengthIsRight: (v6 ? packet.readUInt16BE(4) + 40 : packet.readUInt16BE(2)) === packet.length,
    sequence: packet.readUInt32BE(tcp + 4),
    flags: packet[tcp + 13]!,
    options: packet.subarray(tcp + 20, data),
    payload: packet.subarray(data),
  };
}

export class MemorySocket implements DatagramSocket {
  dontFragment = true;
  carriesEcn = true;
  receiver: Receiver | undefined;
  pathMtu = 1500;
  readonly sent: { bytes: Buffer; to: Endpoint; trafficClass: number }[] = [];
  private taken = 0;

  constructor(readonly local: Endpoint) {}

  send({ bytes, length, datagramSize, trafficClass }: Train, to: Endpoint, onTooLarge?: (size: number) => void) {
    if (datagramSize + 28 > this.pathMtu) return onTooLarge?.(datagramSize);
    for (let at = 0; at < length; at += datagramSize) {
      this.sent.push({ bytes: Buffer.from(bytes.subarray(at, Math.min(length, at + datagramSize))), to, trafficClass });
    }
  }

  /** What has been sent since the last call. */
  take() {
    return this.sent.slice(this.taken, (this.taken = this.sent.length));
  }

  receive(datagrams: { bytes: Buffer; trafficClass?: number }[], from: Endpoint) {
    for (const { bytes, trafficClass = 0 } of datagrams) {
      this.receiver?.handleDatagram({ bytes, start: 0, end: bytes.length, from, trafficClass });
    }
    this.receiver?.handleBatchEnd();
  }

  close() {
    this.receiver = undefined;
  }
}

export class Ends {
  nat: Endpoint = PUBLIC;
  readonly agentStack = new Recorder();
  readonly converterStack = new Recorder();
  readonly agentSocket = new MemorySocket(LAPTOP);
  readonly converterSocket = new MemorySocket(CONVERTER);
  readonly counters = createCounters();
  readonly linksInUse: Link[] = [];
  readonly converterFrames = new FrameRecorder<ClientTunnel>();
  readonly listener = new UdpListener(
    this.converterSocket,
    { stack: this.converterStack, frames: this.converterFrames, linksInUse: () => this.linksInUse },
    this.counters,
  );
  readonly traffic = { bytesIn: 0, bytesOut: 0 };
  readonly client = new UdpClient(this.agentSocket, {
    stack: this.agentStack,
    device: { name: 'wifi0', index: 2, mtu: 1500 },
    address: LAPTOP.address,
    onTraffic: (bytesIn, bytesOut) => {
      this.traffic.bytesIn += bytesIn;
      this.traffic.bytesOut += bytesOut;
    },
  });

  up() {
    const datagrams = this.agentSocket.take();
    this.converterSocket.receive(datagrams, this.nat);
    return datagrams.length;
  }

  down() {
    const datagrams = this.converterSocket.take().filter(({ to }) => sameEndpoint(to, this.nat));
    this.agentSocket.receive(datagrams, CONVERTER);
    return datagrams.length;
  }

  settle() {
    while (this.up() + this.down() > 0);
  }

  /** Answers the last segment that the converter's stack got. */
  reply(segment: Segment) {
    const { link, from, to } = this.converterStack.packets.at(-1)!;
    link.send(burstOf({ from: to, to: from, ...segment }));
  }

  /** A whole handshake. Returns the converter's link. */
  connect(from = LAPTOP) {
    this.client.send(burstOf({ from, flags: Flag.syn }));
    this.settle();
    this.reply({ flags: Flag.syn | Flag.ack });
    this.settle();
    this.client.send(burstOf({ from }));
    this.settle();
    return this.converterStack.packets.at(-1)!.link;
  }

  close() {
    this.client.close();
    this.listener.close();
  }
}
