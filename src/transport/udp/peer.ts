// What an agent's socket knows of one converter: its tunnels, which subflow uses which, and when to keep the NAT open.
import type { Endpoint } from '../../packet/address.ts';
import { type Burst, HEADROOM } from '../../packet/burst.ts';
import type { FrameReceiver, OpenFrameTunnel } from '../../packet/frame.ts';
import type { Link, Path } from '../../tcp/link.ts';
import type { Coalescer, Origin } from './coalescer.ts';
import { FrameQueue } from './frame-queue.ts';
import { TunnelKey } from './proof.ts';
import { sendBurst, type TrainSink } from './segmenter.ts';
import { type Datagram, type DatagramSocket, type Train, trainOf } from './socket.ts';
import {
  COOKIE_LENGTH,
  encode,
  Flag,
  hasId,
  HEADER_LENGTH,
  ipHeaderLength,
  isSyn,
  readType,
  Tcp,
  Type,
} from './wire.ts';

/** Below the 30 seconds after which the hastiest NATs forget a mapping. */
export const KEEP_ALIVE_MS = 25_000;
/** A receiver has nothing to repeat, so one early keep-alive shows the converter a mapping that has just changed. */
const FIRST_KEEP_ALIVE_MS = 1000;
/** How long a subflow that has ended, or never opened, keeps its tunnel for stragglers. */
const LINGER_MS = 20_000;
/** Sent behind a SYN, it pays for the SYN+ACK and the Convert reply before the converter has any proof. */
const OPENING_PADDING = 400;
/** Frames draw the same padding, but no more often than this. */
const PADDING_INTERVAL_MS = 1000;
/** Challenges come in runs, one for each datagram from a new address. */
const PROOF_INTERVAL_MS = 10;
/** Tunnels that open subflows still use, one for each public address that the NAT has given. */
const MAX_TUNNELS = 16;

export interface PeerOwner {
  readonly link: Link;
  readonly path: Path;
  readonly socket: DatagramSocket;
  readonly coalescer: Coalescer;
  readonly counters: { udpKeepAlives: number; udpProofs: number; udpRenewals: number };
  transmit(train: Train, to: Endpoint): void;
  stackIsIdle(): boolean;
  forget(peer: Peer): void;
}

class Tunnel implements TrainSink {
  readonly key = new TunnelKey();
  readonly id = this.key.id;
  readonly frames = new FrameQueue(Type.frameUp, this);
  provedAt = -Infinity;
  paddedAt = -Infinity;

  constructor(
    private readonly owner: PeerOwner,
    private readonly remote: Endpoint,
  ) {}

  get mtu(): number {
    return this.owner.link.mtu;
  }

  get carriesEcn(): boolean {
    return this.owner.socket.carriesEcn;
  }

  sendTrain(train: Train): void {
    this.owner.transmit(train, this.remote);
  }

  sendMessage(type: Type, body: Uint8Array): void {
    this.sendTrain(trainOf(encode(type, this.id, body)));
  }
}

/** A subflow, as far as its flags show. */
interface Flow {
  tunnel: Tunnel;
  /** Kept until the handshake is over, to be repeated at once in a new tunnel. */
  syn: Burst | undefined;
  sentFin: boolean;
  receivedFin: boolean;
  /** When it may be forgotten: Infinity while it is open. */
  expiresAt: number;
}

export class Peer implements Origin {
  readonly link: Link;
  readonly localAddress: string;
  readonly remoteAddress: string;
  /** New subflows take the first. */
  private tunnels: Tunnel[];
  /** By local port. */
  private readonly flows = new Map<number, Flow>();
  private frames: { readonly tunnel: OpenFrameTunnel; readonly receiver: FrameReceiver } | undefined;
  private framesInBatch = false;
  private lastSegmentAt = 0;
  private lastKeepAliveAt = -Infinity;
  private timer: NodeJS.Timeout | undefined;
  private timerIsEarly = false;

  constructor(
    private readonly owner: PeerOwner,
    readonly remote: Endpoint,
  ) {
    this.link = owner.link;
    this.localAddress = owner.path.address;
    this.remoteAddress = remote.address;
    this.tunnels = [new Tunnel(owner, remote)];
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
    if (flow && flags & (Flag.fin | Flag.rst)) noteEnd(flow, flags, 'sentFin');
    sendBurst(burst, Type.segmentUp, flow?.tunnel ?? this.tunnels[0]!);
  }

  openFrames(receiver: FrameReceiver): OpenFrameTunnel {
    const { link, localAddress } = this;
    const tunnel: OpenFrameTunnel = {
      get room() {
        return link.mtu - ipHeaderLength(localAddress);
      },
      send: (head, payload, trafficClass = 0) => this.tunnels[0]!.frames.add(tunnel.room, head, payload, trafficClass),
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
    const { bytes, start, end } = datagram;
    const type = readType(bytes, start, end);
    const tunnel = type === undefined ? undefined : this.tunnels.find(({ id }) => hasId(bytes, start, id));
    if (!tunnel) return false;
    const body = start + HEADER_LENGTH;
    switch (type) {
      case Type.segmentDown: {
        if (bytes.readUInt16BE(body + Tcp.sourcePort) !== this.remote.port) return false;
        const flags = bytes[body + Tcp.flags]!;
        const flow = flags & (Flag.fin | Flag.rst) && this.flows.get(bytes.readUInt16BE(body + Tcp.destinationPort));
        if (flow) noteEnd(flow, flags, 'receivedFin');
        this.owner.coalescer.add(this, datagram);
        return true;
      }
      case Type.frameDown:
        this.framesInBatch = true;
        this.frames?.receiver.handleFrame(this.frames.tunnel, bytes, body, end, datagram.trafficClass);
        return this.frames !== undefined;
      case Type.challenge:
        this.prove(tunnel, bytes.subarray(body, end));
        return true;
      case Type.renew:
        if (tunnel === this.tunnels[0]) this.renew();
        return true;
      default:
        return false;
    }
  }

  handleBatchEnd(): void {
    if (this.framesInBatch) this.frames?.receiver.handleBatchEnd();
    this.framesInBatch = false;
  }

  close(): void {
    clearTimeout(this.timer);
    this.timerIsEarly = true; // So that nothing arms it again.
    this.owner.forget(this);
  }

  private noteSent(): void {
    this.lastSegmentAt = performance.now();
    if (!this.timerIsEarly) this.arm(FIRST_KEEP_ALIVE_MS);
  }

  private flushFrames(): void {
    const tunnel = this.tunnels[0]!;
    if (!tunnel.frames.flush()) return;
    this.noteSent();
    if (tunnel.provedAt > -Infinity || this.lastSegmentAt < tunnel.paddedAt + PADDING_INTERVAL_MS) return;
    tunnel.paddedAt = this.lastSegmentAt;
    tunnel.sendMessage(Type.keepAlive, new Uint8Array(OPENING_PADDING));
  }

  private open(port: number, syn: Burst): void {
    const tunnel = this.tunnels[0]!;
    this.flows.set(port, { tunnel, syn, sentFin: false, receivedFin: false, expiresAt: performance.now() + LINGER_MS });
    sendBurst(syn, Type.segmentUp, tunnel);
    if (tunnel.provedAt === -Infinity) tunnel.sendMessage(Type.keepAlive, new Uint8Array(OPENING_PADDING));
  }

  private prove(tunnel: Tunnel, cookie: Buffer): void {
    const now = performance.now();
    if (now - tunnel.provedAt < PROOF_INTERVAL_MS) return;
    tunnel.provedAt = now;
    this.owner.counters.udpProofs++;
    tunnel.sendMessage(Type.proof, tunnel.key.prove(cookie));
  }

  /** The NAT has given us another address, and the converter judges new subflows by that one. */
  private renew(): void {
    this.owner.counters.udpRenewals++;
    this.tunnels[0]!.frames.flush();
    this.tunnels = [new Tunnel(this.owner, this.remote), ...this.tunnels.slice(0, MAX_TUNNELS - 1)];
    for (const [port, { syn }] of this.flows) if (syn) this.open(port, syn);
  }

  private arm(delayMs: number): void {
    clearTimeout(this.timer);
    this.timerIsEarly = delayMs <= FIRST_KEEP_ALIVE_MS;
    this.timer = setTimeout(() => this.onTimer(), Math.ceil(delayMs)).unref();
  }

  private onTimer(): void {
    const now = performance.now();
    // The stack may give a subflow up without a word.
    if (this.owner.stackIsIdle()) this.flows.clear();
    const used = new Set<Tunnel>();
    const open = new Set(this.frames ? this.tunnels.slice(0, 1) : []);
    for (const [port, flow] of this.flows) {
      if (flow.expiresAt <= now) this.flows.delete(port);
      else used.add(flow.tunnel);
      if (flow.expiresAt === Infinity) open.add(flow.tunnel);
    }
    this.tunnels = this.tunnels.filter((tunnel, index) => index === 0 || used.has(tunnel));

    if (open.size === 0) {
      // A later subflow starts a new tunnel, which costs no round trip, where a forgotten mapping would.
      if (now - this.lastSegmentAt >= LINGER_MS) this.close();
      else this.arm(this.lastSegmentAt + LINGER_MS - now);
      return;
    }
    if (now >= this.keepAliveDueAt()) {
      this.lastKeepAliveAt = now;
      for (const tunnel of open) tunnel.sendMessage(Type.keepAlive, new Uint8Array(COOKIE_LENGTH));
      this.owner.counters.udpKeepAlives += open.size;
    }
    this.arm(this.keepAliveDueAt() - now);
  }

  private keepAliveDueAt(): number {
    return this.lastKeepAliveAt > this.lastSegmentAt
      ? this.lastKeepAliveAt + KEEP_ALIVE_MS
      : this.lastSegmentAt + FIRST_KEEP_ALIVE_MS;
  }
}

function noteEnd(flow: Flow, flags: number, side: 'sentFin' | 'receivedFin'): void {
  flow[side] = true;
  if (!(flags & Flag.rst) && !(flow.sentFin && flow.receivedFin)) return;
  flow.syn = undefined;
  flow.expiresAt = performance.now() + LINGER_MS;
}
