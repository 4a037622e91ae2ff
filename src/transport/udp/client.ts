// The agent's end: one socket on one interface, shown to the stack as a link. All its tunnels are encrypted, or none.
import { type Endpoint, familyOf, formatEndpoint, readAddress, sameEndpoint } from '../../packet/address.ts';
import { type Burst, HEADROOM } from '../../packet/burst.ts';
import type { OpenFrameTunnel } from '../../packet/frame.ts';
import type { Environment } from '../../session/environment.ts';
import type { Link } from '../../tcp/link.ts';
import type { TunnelPath, UdpPath, UdpPathOptions } from './api.ts';
import { Coalescer } from './coalescer.ts';
import { encryptingEnvironment, systemEnvironment } from './environment.ts';
import { TunnelMtu } from './mtu.ts';
import { STREAM_OVERHEAD } from './packet-stream.ts';
import { ClearPeerTunnel } from './peer-tunnel.ts';
import { Peer } from './peer.ts';
import { type SealedOutlet, SealedPeerTunnel } from './sealed-peer-tunnel.ts';
import { openSocket } from './open-socket.ts';
import { type Datagram, type DatagramSocket, type Receiver, type Train, wireLength } from './socket.ts';
import { outerLength, Tcp } from './wire.ts';

/** Converter addresses and ports in use at once. */
const MAX_PEERS = 64;
/** These ports exist only inside the tunnel, so they can clash with nothing on the host. */
const INNER_PORTS = { first: 1024, last: 65_535 };
const NO_TUNNEL: OpenFrameTunnel = { id: new Uint8Array(), room: 0, send: () => {}, flush: () => {}, close: () => {} };

export async function openUdpPath(options: UdpPathOptions): Promise<UdpPath> {
  const environment = options.encryption ? await encryptingEnvironment() : systemEnvironment;
  const socket = await openSocket({ local: { address: options.address, port: 0 }, device: options.device });
  return new UdpClient(socket, options, environment);
}

export class UdpClient implements UdpPath, Link, Receiver, SealedOutlet {
  readonly name: string;
  readonly path: TunnelPath;
  readonly counters = {
    udpDropped: 0,
    udpKeepAlives: 0,
    udpProofs: 0,
    udpRenewals: 0,
    udpMtuLowered: 0,
    udpHandshakes: 0,
    udpForged: 0,
    udpReplayed: 0,
    udpStreams: 0,
  };
  private readonly coalescer: Coalescer;
  private readonly peers = new Map<string, Peer>();
  private readonly tunnelMtu: TunnelMtu;
  private readonly outerLength: number;
  private lastPeer: Peer | undefined;
  private closed = false;

  constructor(
    private readonly socket: DatagramSocket,
    private readonly options: UdpPathOptions,
    private readonly environment: Environment = systemEnvironment,
  ) {
    const { address, device, stack, encryption } = options;
    this.name = device.name;
    this.path = {
      link: this,
      address,
      ports: INNER_PORTS,
      translate: (remote) => this.translate(remote),
      openFrames: (remote, receiver) => this.peerAt(remote)?.openFrames(receiver) ?? NO_TUNNEL,
      encryption: encryption && { prepare: (remote) => this.prepare(remote), carrier: () => this.carrier() },
    };
    this.coalescer = new Coalescer(stack);
    this.tunnelMtu = new TunnelMtu(environment, device.mtu, socket.dontFragment, encryption !== undefined);
    this.outerLength = outerLength(address);
    socket.receiver = this;
  }

  get mtu(): number {
    return this.tunnelMtu.inner;
  }

  get carriesEcn(): boolean {
    return this.socket.carriesEcn;
  }

  send(burst: Burst): void {
    if (this.closed) return;
    const family = familyOf(this.path.address);
    const peer = this.peerAt({
      address: readAddress(burst.bytes, HEADROOM + (family === 4 ? 16 : 24), family),
      port: burst.bytes.readUInt16BE(HEADROOM + burst.ipHeaderLength + Tcp.destinationPort),
    });
    if (peer) peer.send(burst);
    else this.counters.udpDropped++;
  }

  handleDatagram(datagram: Datagram): void {
    this.options.onTraffic?.(datagram.end - datagram.start + this.outerLength, 0);
    if (!this.find(datagram.from)?.handleDatagram(datagram)) this.counters.udpDropped++;
  }

  handleStreamed(datagram: Datagram): void {
    this.options.onTraffic?.(STREAM_OVERHEAD, 0);
    this.handleDatagram(datagram);
  }

  handleBatchEnd(): void {
    this.coalescer.flush();
    for (const peer of this.peers.values()) peer.handleBatchEnd();
    this.options.stack.poll();
  }

  transmit(train: Train, to: Endpoint): void {
    if (this.closed) return;
    this.options.onTraffic?.(0, wireLength(train, this.outerLength));
    this.socket.send(train, to, this.onTooLarge);
  }

  countStreamed(train: Train): void {
    this.options.onTraffic?.(0, wireLength(train, this.outerLength + STREAM_OVERHEAD));
  }

  close(): void {
    this.closed = true;
    for (const peer of this.peers.values()) this.forget(peer);
    this.socket.close();
  }

  private readonly onTooLarge = (datagramSize: number): void => {
    this.counters.udpMtuLowered++;
    this.tunnelMtu.lower(datagramSize, this.path.address);
  };

  private translate(remote: string): string | undefined {
    const { translate, address } = this.options;
    const dialled = translate ? translate(remote) : remote;
    return dialled && familyOf(dialled) === familyOf(address) ? dialled : undefined;
  }

  private prepare(remote: Endpoint): void {
    const tunnel = this.peerAt(remote)?.tunnel;
    if (tunnel instanceof SealedPeerTunnel) tunnel.prepare();
  }

  private carrier(): 'udp' | 'tcp' | undefined {
    const all = [...this.peers.values()].map(({ tunnel }) => tunnel instanceof SealedPeerTunnel && tunnel.carriedBy);
    return (['udp', 'tcp'] as const).find((carrier) => all.includes(carrier));
  }

  private find(remote: Endpoint): Peer | undefined {
    if (this.lastPeer && sameEndpoint(this.lastPeer.remote, remote)) return this.lastPeer;
    return (this.lastPeer = this.peers.get(formatEndpoint(remote)));
  }

  private peerAt(remote: Endpoint): Peer | undefined {
    return this.find(remote) ?? this.add(remote);
  }

  private add(remote: Endpoint): Peer | undefined {
    for (const peer of this.peers.values()) if (peer.unused) this.forget(peer);
    if (this.closed || this.peers.size >= MAX_PEERS || remote.port === 0) return undefined;
    const { environment, coalescer, counters } = this;
    const { encryption, stack, address } = this.options;
    const peer: Peer = new Peer({
      link: this,
      localAddress: address,
      remote,
      clock: environment,
      coalescer,
      counters,
      createTunnel: (events) =>
        encryption
          ? new SealedPeerTunnel(this, remote, environment, encryption, counters, events)
          : new ClearPeerTunnel(this, remote, environment, counters, events),
      stackIsIdle: () => stack.usage().subflows === 0,
      onUnused: () => this.forget(peer),
    });
    this.peers.set(formatEndpoint(remote), peer);
    return peer;
  }

  private forget(peer: Peer): void {
    peer.close();
    this.peers.delete(formatEndpoint(peer.remote));
    this.lastPeer = undefined;
  }
}
