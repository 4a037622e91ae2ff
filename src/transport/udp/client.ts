// The agent's end: one socket on one interface, shown to the stack as a link.
import { type Endpoint, familyOf, formatEndpoint, readAddress, sameEndpoint } from '../../packet/address.ts';
import { type Burst, HEADROOM } from '../../packet/burst.ts';
import type { FrameReceiver, OpenFrameTunnel } from '../../packet/frame.ts';
import type { Link } from '../../tcp/link.ts';
import type { TunnelPath, UdpPath, UdpPathOptions } from './api.ts';
import { Coalescer } from './coalescer.ts';
import { TunnelMtu } from './mtu.ts';
import { Peer, type PeerOwner } from './peer.ts';
import { type Datagram, type DatagramSocket, openSocket, type Receiver, type Train, wireLength } from './socket.ts';
import { outerLength, Tcp } from './wire.ts';

/** Converter addresses and ports in use at once. */
const MAX_PEERS = 64;
/** These ports exist only inside the tunnel, so they can clash with nothing on the host. */
const INNER_PORTS = { first: 1024, last: 65_535 };
const NO_TUNNEL: OpenFrameTunnel = { room: 0, send: () => {}, flush: () => {}, close: () => {} };

export async function openUdpPath(options: UdpPathOptions): Promise<UdpPath> {
  return new UdpClient(
    await openSocket({ local: { address: options.address, port: 0 }, device: options.device }),
    options,
  );
}

export class UdpClient implements UdpPath, Link, Receiver, PeerOwner {
  readonly name: string;
  readonly path: TunnelPath;
  readonly counters = { udpDropped: 0, udpKeepAlives: 0, udpProofs: 0, udpRenewals: 0, udpMtuLowered: 0 };
  readonly coalescer: Coalescer;
  readonly link: Link = this;
  private readonly peers = new Map<string, Peer>();
  private readonly tunnelMtu: TunnelMtu;
  private lastPeer: Peer | undefined;
  private closed = false;

  constructor(
    readonly socket: DatagramSocket,
    private readonly options: UdpPathOptions,
  ) {
    const { address, device, stack } = options;
    this.name = device.name;
    this.path = {
      link: this,
      address,
      ports: INNER_PORTS,
      translate: (remote) => this.translate(remote),
      openFrames: (remote, receiver) => this.openFrames(remote, receiver),
    };
    this.coalescer = new Coalescer(stack);
    this.tunnelMtu = new TunnelMtu(device.mtu, socket.dontFragment);
    socket.receiver = this;
  }

  get mtu(): number {
    return this.tunnelMtu.inner;
  }

  send(burst: Burst): void {
    if (this.closed) return;
    const family = familyOf(this.path.address);
    const remote = {
      address: readAddress(burst.bytes, HEADROOM + (family === 4 ? 16 : 24), family),
      port: burst.bytes.readUInt16BE(HEADROOM + burst.ipHeaderLength + Tcp.destinationPort),
    };
    const peer = this.find(remote) ?? this.add(remote);
    if (peer) peer.send(burst);
    else this.counters.udpDropped++;
  }

  handleDatagram(datagram: Datagram): void {
    this.options.onTraffic?.(datagram.end - datagram.start + outerLength(this.path.address), 0);
    if (!this.find(datagram.from)?.handleDatagram(datagram)) this.counters.udpDropped++;
  }

  handleBatchEnd(): void {
    this.coalescer.flush();
    for (const peer of this.peers.values()) peer.handleBatchEnd();
    this.options.stack.poll();
  }

  transmit(train: Train, to: Endpoint): void {
    if (this.closed) return;
    this.options.onTraffic?.(0, wireLength(train, outerLength(to.address)));
    this.socket.send(train, to, this.onTooLarge);
  }

  stackIsIdle(): boolean {
    return this.options.stack.usage().subflows === 0;
  }

  forget(peer: Peer): void {
    this.peers.delete(formatEndpoint(peer.remote));
    this.lastPeer = undefined;
  }

  close(): void {
    this.closed = true;
    for (const peer of this.peers.values()) peer.close();
    this.socket.close();
  }

  private readonly onTooLarge = (datagramSize: number): void => {
    this.counters.udpMtuLowered++;
    this.tunnelMtu.lower(datagramSize, this.path.address);
  };

  private openFrames(remote: Endpoint, receiver: FrameReceiver): OpenFrameTunnel {
    const peer = this.closed ? undefined : (this.find(remote) ?? this.add(remote));
    return peer?.openFrames(receiver) ?? NO_TUNNEL;
  }

  private translate(remote: string): string | undefined {
    const { translate, address } = this.options;
    const dialled = translate ? translate(remote) : remote;
    return dialled && familyOf(dialled) === familyOf(address) ? dialled : undefined;
  }

  private find(remote: Endpoint): Peer | undefined {
    if (this.lastPeer && sameEndpoint(this.lastPeer.remote, remote)) return this.lastPeer;
    return (this.lastPeer = this.peers.get(formatEndpoint(remote)));
  }

  private add(remote: Endpoint): Peer | undefined {
    if (this.peers.size >= MAX_PEERS || remote.port === 0) return undefined;
    const peer = new Peer(this, remote);
    this.peers.set(formatEndpoint(remote), peer);
    return peer;
  }
}
