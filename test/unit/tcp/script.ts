// A scripted peer for one stack, on a clock that the test moves. Sequence numbers are relative: each SYN is 0.
import assert from 'node:assert/strict';
import ipaddr from 'ipaddr.js';
import type { ConnectOptions } from '../../../src/mptcp/options.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import { type Burst, segmentBurst } from '../../../src/packet/burst.ts';
import type { ListenOptions, Stack, StackOptions } from '../../../src/stack/api.ts';
import { createStack } from '../../../src/stack/create.ts';
import type { Link, Path } from '../../../src/tcp/link.ts';
import { FIN, RST, SYN, TcpPacket } from '../../simulation/faults/packet.ts';
import { Random } from '../../simulation/network/random.ts';

export const OURS = '192.0.2.1';
export const THEIRS = '198.51.100.1';
export const IPV6 = { ours: '2001:db8::1', address: '2001:db8::2' };
export const PORT = 80;
export const RTT = 40;
/** In the order of their bits. */
const FLAGS = ['FIN', 'SYN', 'RST', 'PSH', 'ACK', 'URG', 'ECE', 'CWR'] as const;
/** TCP option kinds. */
export const Kind = { mss: 2, windowScale: 3, sackPermitted: 4, sack: 5, timestamp: 8, mptcp: 30, fastOpen: 34 };

type FlagName = (typeof FLAGS)[number];
/** Names with commas between them, such as `SYN,ACK`. */
export type Flags = FlagName | `${FlagName},${string}`;

export const be16 = (value: number) => Buffer.of(value >>> 8, value);
export const be32 = (value: number) => Buffer.of(value >>> 24, value >>> 16, value >>> 8, value);
export const addressOf = (text: string) => Buffer.from(ipaddr.parse(text).toByteArray());

export function option(kind: number, ...parts: Uint8Array[]) {
  const body = Buffer.concat(parts);
  return Buffer.concat([Buffer.of(kind, body.length + 2), body]);
}

export const mss = (size: number) => option(Kind.mss, be16(size));
export const scale = (shift: number) => option(Kind.windowScale, Buffer.of(shift));
export const SACK_PERMITTED = option(Kind.sackPermitted);
export const stamp = (value: number, echo = 0) => option(Kind.timestamp, be32(value), be32(echo));

/** RFC 1071, done the plain way. */
export function checksum(...parts: Uint8Array[]) {
  const bytes = Buffer.concat(parts);
  let sum = 0;
  for (let at = 0; at < bytes.length; at += 2) sum += bytes[at]! * 256 + (bytes[at + 1] ?? 0);
  while (sum > 0xffff) sum = (sum & 0xffff) + Math.floor(sum / 0x10000);
  return ~sum & 0xffff;
}

export function ipPacket(source: string, destination: string, protocol: number, payload: Buffer, ecn = 0) {
  const addresses = [addressOf(source), addressOf(destination)];
  if (source.includes(':')) {
    const start = Buffer.of(0x60, ecn << 4, 0, 0, ...be16(payload.length), protocol, 64);
    return Buffer.concat([start, ...addresses, payload]);
  }
  const start = Buffer.of(0x45, ecn, ...be16(20 + payload.length), 0, 0, 0x40, 0, 64, protocol);
  return Buffer.concat([start, be16(checksum(start, ...addresses)), ...addresses, payload]);
}

export function icmpPacket(source: string, destination: string, type: number, code: number, rest: Buffer) {
  const six = source.includes(':');
  const pseudo = six ? [addressOf(source), addressOf(destination), be16(4 + rest.length), be16(58)] : [];
  const sum = be16(checksum(...pseudo, Buffer.of(type, code), rest));
  return ipPacket(source, destination, six ? 58 : 1, Buffer.concat([Buffer.of(type, code), sum, rest]));
}

export class Wire implements Link {
  mtu = 1500;
  sent: TcpPacket[] = [];

  constructor(readonly name: string) {}

  send(burst: Burst) {
    this.sent.push(...segmentBurst(burst).map((packet) => TcpPacket.parse(packet)!));
  }

  path(address = OURS): Path {
    return { link: this, address, ports: { first: 20_000, last: 59_999 } };
  }
}

export class Bench {
  now = 1000;
  readonly stack: Stack;
  readonly wire = new Wire('first');
  readonly accepted: Stream[] = [];

  constructor(options: Partial<StackOptions> = {}) {
    this.stack = createStack({ now: () => this.now, fillRandom: new Random(1).fill, ...options });
  }

  get counters() {
    return this.stack.counters;
  }

  listen(options: Partial<ListenOptions> = {}) {
    return this.stack.listen({ port: PORT, onConnection: (stream) => this.accepted.push(stream), ...options });
  }

  deliver(packet: Uint8Array, wire = this.wire) {
    this.stack.handlePacket(wire, packet);
    this.stack.poll();
  }

  wait(ms: number) {
    const end = this.now + ms;
    for (let due = this.stack.poll(); due <= end; due = this.stack.poll()) this.now = Math.max(this.now, due);
    this.now = end;
  }

  /** Moves the clock from timer to timer, and returns how long it took. */
  waitUntil(holds: () => unknown, limitMs = 86_400_000) {
    const start = this.now;
    for (let due = this.stack.poll(); !holds(); due = this.stack.poll()) {
      assert(due <= start + limitMs, `never: ${String(holds)}`);
      this.now = Math.max(this.now, due);
    }
    return this.now - start;
  }
}

export interface Fields {
  /** By default the segment follows the last, and acknowledges all that has been taken. */
  seq?: number;
  ack?: number;
  data?: string | Uint8Array;
  options?: Buffer[];
  window?: number;
  urgent?: number;
  ecn?: number;
}

export interface PeerOptions {
  wire?: Wire;
  ours?: string;
  address?: string;
  port?: number;
  ourPort?: number;
  isn?: number;
}

export class Peer {
  readonly wire: Wire;
  readonly ours: string;
  readonly address: string;
  readonly port: number;
  readonly isn: number;
  ourPort: number;
  /** The stack's initial sequence number. */
  iss = 0;
  next = 0;
  received = 0;
  window = 60_000;
  /** Set on a connection with timestamps: the last that the stack sent. */
  echo: number | undefined;
  stream!: Stream;

  constructor(
    readonly bench = new Bench(),
    options: PeerOptions = {},
  ) {
    this.wire = options.wire ?? bench.wire;
    this.ours = options.ours ?? OURS;
    this.address = options.address ?? THEIRS;
    this.port = options.port ?? 4000;
    this.ourPort = options.ourPort ?? PORT;
    this.isn = options.isn ?? 0x7000_0000;
  }

  build(flags: Flags, { seq = this.next, ack = this.received, data = '', options = [], ...rest }: Fields = {}) {
    const ports = Buffer.concat([be16(this.port), be16(this.ourPort)]);
    const packet = new TcpPacket().with({
      head: ipPacket(this.address, this.ours, 6, ports, rest.ecn),
      seq: this.isn + seq,
      ack: flags.includes('ACK') ? this.iss + ack : 0,
      flags: flags.split(',').reduce((bits, name) => bits | (1 << FLAGS.indexOf(name as FlagName)), 0),
      window: rest.window ?? this.window,
      urgent: rest.urgent ?? 0,
      options,
      payload: Buffer.from(data),
    });
    const stamped = this.echo !== undefined && !packet.option(Kind.timestamp);
    if (stamped) packet.options = [stamp(Math.floor(this.bench.now), this.echo), ...options];
    if (seq === this.next) this.next += lengthOf(packet);
    return packet.build();
  }

  send(flags: Flags, fields?: Fields) {
    this.bench.deliver(this.build(flags, fields), this.wire);
    return this;
  }

  /** The packets that the stack has sent to this peer since the last call. */
  take() {
    this.bench.stack.poll();
    const mine = this.wire.sent.filter(({ destinationPort }) => destinationPort === this.port);
    this.wire.sent = this.wire.sent.filter((packet) => !mine.includes(packet));
    for (const packet of mine) {
      if (packet.flags & SYN) [this.iss, this.ourPort] = [packet.seq, packet.sourcePort];
      if (this.echo !== undefined) this.echo = packet.option(Kind.timestamp)?.readUInt32BE(2) ?? this.echo;
      if (!(packet.flags & RST))
        this.received = Math.max(this.received, ((packet.seq - this.iss) | 0) + lengthOf(packet));
    }
    return mine;
  }

  one() {
    const packets = this.take();
    assert.equal(packets.length, 1, `one packet was expected: ${packets.map((p) => this.describe(p)).join(', ')}`);
    return packets[0]!;
  }

  /** Those packets as text. For example: `PSH,ACK seq=1 len=100 ack=7`. */
  heard() {
    return this.take().map((packet) => this.describe(packet));
  }

  describe(packet: TcpPacket) {
    const flags = FLAGS.filter((_, bit) => packet.flags & (1 << bit));
    const size = packet.payload.length > 0 ? ` len=${packet.payload.length}` : '';
    const ack = flags.includes('ACK') ? ` ack=${(packet.ack - this.isn) | 0}` : '';
    const blocks = packet.option(Kind.sack) ?? Buffer.alloc(0);
    const edge = (at: number) => (blocks.readUInt32BE(at) - this.isn) | 0;
    let sacks = '';
    for (let at = 2; at < blocks.length; at += 8) sacks += ` sack=${edge(at)}..${edge(at + 4)}`;
    return `${flags.join()} seq=${(packet.seq - this.iss) | 0}${size}${ack}${sacks}`;
  }

  /** Waits for the stack's next packet, and returns how long that took. */
  silence() {
    return this.bench.waitUntil(() => this.wire.sent.some(({ destinationPort }) => destinationPort === this.port));
  }

  sack(...edges: number[]) {
    return option(Kind.sack, ...edges.map((edge) => be32(this.iss + edge)));
  }

  /** Has the stack's application write, and gives the pacer time. */
  write(size: number, ms = 0) {
    assert.equal(this.stream.write(Buffer.alloc(size, 'x')), size);
    this.bench.wait(ms);
    return this;
  }

  read() {
    return this.stream.read().toString('latin1');
  }

  /** Has the stack dial this peer. */
  dialled(options: Partial<ConnectOptions> = {}) {
    const remote = { address: this.address, port: this.port };
    this.stream = this.bench.stack.connect({ path: this.wire.path(this.ours), remote, multipath: false, ...options });
    return this;
  }

  icmp(type: number, code: number, about: TcpPacket, mtu = 0) {
    const rest = Buffer.concat([be32(mtu), about.build().subarray(0, about.head.length + 4)]);
    this.bench.deliver(icmpPacket(this.address, this.ours, type, code, rest), this.wire);
  }
}

function lengthOf({ payload, flags }: TcpPacket) {
  return payload.length + (flags & FIN ? 1 : 0) + (flags & SYN ? 1 : 0);
}

export const SYN_OPTIONS = [mss(1000), SACK_PERMITTED];

/** The state ESTABLISHED, dialled by the stack. Segments hold 1,000 bytes, and the round trip has been measured. */
export function established(options: Partial<ConnectOptions> = {}, synOptions = SYN_OPTIONS, peer = new Peer()) {
  const syn = peer.dialled(options).one();
  peer.bench.wait(RTT);
  if (synOptions.some(([kind]) => kind === Kind.timestamp)) peer.echo = syn.option(Kind.timestamp)!.readUInt32BE(2);
  peer.send(options.ecn ? 'SYN,ACK,ECE' : 'SYN,ACK', { options: synOptions }).take();
  assert.equal(peer.stream.state, 'open');
  return peer;
}

export function listening(options: Partial<ListenOptions> = {}, peerOptions?: PeerOptions) {
  const peer = new Peer(new Bench(), peerOptions);
  peer.bench.listen(options);
  return peer;
}

export function synReceived(options: Partial<ListenOptions> = {}) {
  const peer = listening(options);
  peer.send('SYN', { options: SYN_OPTIONS }).take();
  return peer;
}

export const NOTHING_HELD = { connections: 0, subflows: 0, timers: 0, bufferBytes: 0 };
