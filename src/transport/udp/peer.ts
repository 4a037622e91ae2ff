// What an agent's socket knows of one converter: its tunnels, which subflow uses which, and when to keep the NAT open.
import type { Endpoint } from '../../packet/address.ts';
import { type Burst, HEADROOM } from '../../packet/burst.ts';
import type { FrameReceiver, OpenFrameTunnel } from '../../packet/frame.ts';
import { Alarm, type Clock } from '../../session/environment.ts';
import type { Link } from '../../tcp/link.ts';
import type { Coalescer, Origin } from './coalescer.ts';
import { FrameQueue } from './frame-queue.ts';
import type { PeerTunnel, TunnelEvents } from './peer-tunnel.ts';
import { sendBurst } from './segmenter.ts';
import type { Datagram } from './socket.ts';
import { Flag, HEADER_LENGTH, ipHeaderLength, isSyn, readType, Tcp, Type } from './wire.ts';

/** Below the 30 seconds after which the hastiest NATs forget a mapping. */
export const KEEP_ALIVE_MS = 25_000;
/** A receiver has nothing to repeat, so one early keep-alive shows the converter a mapping that has just changed. */
const FIRST_KEEP_ALIVE_MS = 1000;
/** How long a subflow that has ended, or never opened, keeps its tunnel for stragglers. */
const LINGER_MS = 20_000;
/** Frames that are sent this far apart may each be a tunnel's first. */
const FRAME_OPENING_MS = 1000;
/** Tunnels that open subflows still use, one for each public address that the NAT has given. */
const MAX_TUNNELS = 16;

export interface PeerOptions {
  readonly link: Link;
  readonly localAddress: string;
  readonly remote: Endpoint;
  readonly clock: Clock;
  readonly coalescer: Coalescer;
  readonly counters: { udpKeepAlives: number; udpRenewals: number };
  createTunnel(events: TunnelEvents): PeerTunnel;
  stackIsIdle(): boolean;
  /** It holds nothing that is worth keeping. */
  onUnused(): void;
}

/** A subflow, as far as its flags show. */
interface Flow {
  tunnel: PeerTunnel;
  /** Kept until the handshake is over, to be repeated at once in a new tunnel. */
  syn: Burst | undefined;
  sentFin: boolean;
  receivedFin: boolean;
  /** When it may be forgotten: Infinity while it is open. */
  expiresAt: number;
}

export class Peer implements Origin, TunnelEvents {
  readonly link: Link;
  readonly localAddress: string;
  readonly remoteAddress: string;
  readonly remote: Endpoint;
  /** New subflows take the first, and so do frames. */
  private tunnels: PeerTunnel[];
  /** By local port. */
  private readonly flows = new Map<number, Flow>();
  private frames: { readonly tunnel: OpenFrameTunnel; readonly receiver: FrameReceiver } | undefined;
  private frameQueue: FrameQueue;
  private framesInBatch = false;
  private framesOpenedAt = -Infinity;
  private lastSentAt = 0;
  private lastKeepAliveAt = -Infinity;
  private readonly alarm: Alarm;
  private alarmIsEarly = false;
  private closed = false;

  constructor(private readonly options: PeerOptions) {
    this.link = options.link;
    this.localAddress = options.localAddress;
    this.remote = options.remote;
    this.remoteAddress = options.remote.address;
    this.alarm = new Alarm(options.clock);
    this.tunnels = [options.createTunnel(this)];
    this.frameQueue = new FrameQueue(Type.frameUp, this.tunnel);
  }

  get tunnel(): PeerTunnel {
    return this.tunnels[0]!;
  }

  /** Whether it holds nothing that is worth keeping. */
  get unused(): boolean {
    return !this.alarm.isSet && !this.tunnel.lasting;
  }

  send(burst: Burst): void {
    const tcp = HEADROOM + burst.ipHeaderLength;
    const port = burst.bytes.readUInt16BE(tcp + Tcp.sourcePort);
    const flags = burst.bytes[tcp + Tcp.flags]!;
    this.noteSent();
    if (isSyn(flags)) {
      this.open(port, { ...burst, bytes: Buffer.from(burst.bytes.subarray(0, burst.end)) });
      return;
    }
    const flow = this.flows.get(port);
    if (flow?.syn) {
      flow.syn = undefined;
      flow.expiresAt = Infinity;
    }
    if (flow && flags & (Flag.fin | Flag.rst)) this.noteEnd(flow, flags, 'sentFin');
    sendBurst(burst, Type.segmentUp, flow?.tunnel ?? this.tunnel);
  }

  openFrames(receiver: FrameReceiver): OpenFrameTunnel {
    const { link, localAddress } = this;
    const current = (): PeerTunnel => this.tunnel;
    const tunnel: OpenFrameTunnel = {
      get id() {
        return current().id;
      },
      get room() {
        return link.mtu - ipHeaderLength(localAddress);
      },
      send: (head, payload, trafficClass = 0) => this.frameQueue.add(tunnel.room, head, payload, trafficClass),
      flush: () => this.flushFrames(),
      close: () => {
        if (this.frames?.tunnel === tunnel) this.frames = undefined;
      },
    };
    this.frames = { tunnel, receiver };
    this.noteSent();
    return tunnel;
  }

  /** False if the datagram is of no use. */
  handleDatagram(datagram: Datagram): boolean {
    for (const tunnel of this.tunnels) {
      const received = tunnel.receive(datagram);
      if (received) return received === true || this.deliver(received);
    }
    return false;
  }

  handleBatchEnd(): void {
    if (this.framesInBatch) this.frames?.receiver.handleBatchEnd();
    this.framesInBatch = false;
  }

  /** The NAT has given us another address, and the converter judges new subflows by that one. */
  onRenew(tunnel: PeerTunnel): void {
    if (tunnel !== this.tunnel) return;
    this.options.counters.udpRenewals++;
    this.frameQueue.flush();
    this.tunnels = [this.options.createTunnel(this), ...this.tunnels.slice(0, MAX_TUNNELS - 1)];
    this.frameQueue = new FrameQueue(Type.frameUp, this.tunnel);
    this.onForgotten();
  }

  onForgotten(): void {
    for (const [port, { syn }] of this.flows) if (syn) this.open(port, syn);
  }

  close(): void {
    this.closed = true;
    this.alarm.clear();
    for (const tunnel of this.tunnels) tunnel.close();
  }

  private deliver(datagram: Datagram): boolean {
    const { bytes, start, end } = datagram;
    const type = readType(bytes, start, end);
    const body = start + HEADER_LENGTH;
    if (type === Type.frameDown && this.frames) {
      this.framesInBatch = true;
      this.frames.receiver.handleFrame(this.frames.tunnel, bytes, body, end, datagram.trafficClass);
      return true;
    }
    if (type !== Type.segmentDown || bytes.readUInt16BE(body + Tcp.sourcePort) !== this.remote.port) return false;
    const flags = bytes[body + Tcp.flags]!;
    const flow = flags & (Flag.fin | Flag.rst) && this.flows.get(bytes.readUInt16BE(body + Tcp.destinationPort));
    if (flow) this.noteEnd(flow, flags, 'receivedFin');
    this.options.coalescer.add(this, datagram);
    return true;
  }

  private noteSent(): void {
    this.lastSentAt = this.options.clock.now();
    if (!this.alarmIsEarly) this.arm(FIRST_KEEP_ALIVE_MS);
  }

  private noteEnd(flow: Flow, flags: number, side: 'sentFin' | 'receivedFin'): void {
    flow[side] = true;
    if (!(flags & Flag.rst) && !(flow.sentFin && flow.receivedFin)) return;
    flow.syn = undefined;
    flow.expiresAt = this.options.clock.now() + LINGER_MS;
  }

  private flushFrames(): void {
    if (!this.frameQueue.flush()) return;
    this.noteSent();
    if (this.lastSentAt < this.framesOpenedAt + FRAME_OPENING_MS) return;
    this.framesOpenedAt = this.lastSentAt;
    this.tunnel.afterOpening();
  }

  private open(port: number, syn: Burst): void {
    const { tunnel } = this;
    const expiresAt = this.options.clock.now() + LINGER_MS;
    this.flows.set(port, { tunnel, syn, sentFin: false, receivedFin: false, expiresAt });
    sendBurst(syn, Type.segmentUp, tunnel);
    tunnel.afterOpening();
  }

  private arm(delayMs: number): void {
    if (this.closed) return;
    this.alarmIsEarly = delayMs <= FIRST_KEEP_ALIVE_MS;
    this.alarm.set(delayMs, () => this.onAlarm());
  }

  private onAlarm(): void {
    const { clock, counters } = this.options;
    const now = clock.now();
    this.alarmIsEarly = false;
    // The stack may give a subflow up without a word.
    if (this.options.stackIsIdle()) this.flows.clear();
    const used = new Set<PeerTunnel>();
    const open = new Set(this.frames ? [this.tunnel] : []);
    for (const [port, flow] of this.flows) {
      if (flow.expiresAt <= now) this.flows.delete(port);
      else used.add(flow.tunnel);
      if (flow.expiresAt === Infinity) open.add(flow.tunnel);
    }
    this.tunnels = this.tunnels.filter((tunnel, index) => index === 0 || used.has(tunnel));

    if (open.size === 0) {
      // In clear, a later subflow starts a new tunnel, which costs no round trip, where a forgotten mapping would.
      if (now < this.lastSentAt + LINGER_MS) this.arm(this.lastSentAt + LINGER_MS - now);
      else if (this.unused) this.options.onUnused();
      return;
    }
    if (now >= this.keepAliveDueAt()) {
      this.lastKeepAliveAt = now;
      for (const tunnel of open) tunnel.keepAlive();
      counters.udpKeepAlives += open.size;
    }
    this.arm(this.keepAliveDueAt() - now);
  }

  private keepAliveDueAt(): number {
    return this.lastKeepAliveAt > this.lastSentAt
      ? this.lastKeepAliveAt + KEEP_ALIVE_MS
      : this.lastSentAt + FIRST_KEEP_ALIVE_MS;
  }
}
