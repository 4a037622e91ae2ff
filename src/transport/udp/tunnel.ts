// One agent's socket, as the converter's stack sees it.
import type { Endpoint } from '../../packet/address.ts';
import type { Burst } from '../../packet/burst.ts';
import type { ClientFrameReceiver, ClientTunnel } from '../../packet/frame.ts';
import type { Clock } from '../../session/environment.ts';
import type { Link } from '../../tcp/link.ts';
import type { Origin } from './coalescer.ts';
import { FrameQueue } from './frame-queue.ts';
import { TunnelMtu } from './mtu.ts';
import { sendBurst, type TrainSink } from './segmenter.ts';
import { copyOfTrain, type Datagram, type DatagramSocket, type Train, wireLength } from './socket.ts';
import { HEADER_LENGTH, ipHeaderLength, outerLength, Type } from './wire.ts';

const ETHERNET_MTU = 1500;
/** What may wait for a proof, for each address that has yet to give one. */
export const MAX_WAITING_BYTES = 4096;
export const MAX_WAITING_DATAGRAMS = 16;

/** A UDP socket, or a TCP connection in its place. */
export type Carrier = Pick<DatagramSocket, 'send'>;

export interface TunnelOptions {
  readonly socket: DatagramSocket;
  readonly clock: Clock;
  readonly id: Buffer;
  readonly client: Endpoint;
  /** Given for an encrypted tunnel. */
  readonly device?: string;
  readonly onVouch?: (tunnel: Tunnel) => void;
}

export class Tunnel implements Link, Origin, TrainSink {
  readonly name = 'udp';
  readonly link: Link = this;
  readonly id: Buffer;
  readonly device: string | undefined;
  readonly localAddress: string;
  /** Where the tunnel began. The stack goes on seeing this address when `client` moves. */
  readonly remoteAddress: string;
  readonly carriesEcn: boolean;
  client: Endpoint;
  heardAt = 0;
  /** An authorised client has used it. */
  vouched = false;
  protected carrier: Carrier;
  /** Bytes on the wire that the client has sent and we have not: Infinity once its address is proven. */
  protected credit = 0;
  private readonly tunnelMtu: TunnelMtu;
  private waiting: Train[] = [];
  private frames: { readonly tunnel: Frames; readonly receiver: ClientFrameReceiver } | undefined;

  constructor(private readonly options: TunnelOptions) {
    const { socket, clock, client, device } = options;
    this.id = options.id;
    this.device = device;
    this.localAddress = socket.local.address;
    this.remoteAddress = client.address;
    this.carriesEcn = socket.carriesEcn;
    this.client = client;
    this.carrier = socket;
    this.tunnelMtu = new TunnelMtu(clock, ETHERNET_MTU, socket.dontFragment, device !== undefined);
  }

  get mtu(): number {
    return this.tunnelMtu.inner;
  }

  get proven(): boolean {
    return this.credit === Infinity;
  }

  vouch(): void {
    if (this.vouched) return;
    this.vouched = true;
    this.options.onVouch?.(this);
  }

  /** Hands over the frame in a datagram. */
  deliverFrame(receiver: ClientFrameReceiver, { bytes, start, end, trafficClass }: Datagram): void {
    this.frames ??= { tunnel: new Frames(this, this.options.socket.local), receiver };
    receiver.handleFrame(this.frames.tunnel, bytes, start + HEADER_LENGTH, end, trafficClass);
  }

  send(burst: Burst): void {
    sendBurst(burst, Type.segmentDown, this);
  }

  sendTrain(train: Train): void {
    this.sendOrHold(train);
  }

  /** Lets that many more bytes go to the client. */
  earn(bytes: number): void {
    if (this.credit > -Infinity) this.credit += bytes;
    while (this.waiting[0] && this.transmit(this.waiting[0])) this.waiting.shift();
  }

  /** Sends nothing more: the address may be someone else's by now. */
  close(): void {
    this.credit = -Infinity;
    this.waiting = [];
    this.frames?.receiver.handleClose(this.frames.tunnel);
  }

  protected sendOrHold(train: Train): void {
    if (this.waiting.length === 0 && this.transmit(train)) return;
    const bytes = this.waiting.reduce((sum, { length }) => sum + length, train.length);
    if (bytes <= MAX_WAITING_BYTES && this.waiting.length < MAX_WAITING_DATAGRAMS)
      this.waiting.push(copyOfTrain(train));
  }

  /** False if the credit does not cover it. */
  protected transmit(train: Train): boolean {
    const cost = wireLength(train, outerLength(this.remoteAddress));
    if (cost > this.credit) return false;
    this.credit -= cost;
    this.carrier.send(train, this.client, this.onTooLarge);
    return true;
  }

  private readonly onTooLarge = (datagramSize: number): void => this.tunnelMtu.lower(datagramSize, this.remoteAddress);
}

/** The tunnel as those who send frames see it. */
class Frames implements ClientTunnel {
  readonly device: string | undefined;
  private readonly queue: FrameQueue;

  constructor(
    private readonly tunnel: Tunnel,
    readonly local: Endpoint,
  ) {
    this.device = tunnel.device;
    this.queue = new FrameQueue(Type.frameDown, tunnel);
  }

  get id(): Uint8Array {
    return this.tunnel.id;
  }

  get room(): number {
    return this.tunnel.mtu - ipHeaderLength(this.local.address);
  }

  get source(): Endpoint {
    return this.tunnel.client;
  }

  get proven(): boolean {
    return this.tunnel.proven;
  }

  send(head: Uint8Array, payload?: Uint8Array, trafficClass = 0): void {
    this.queue.add(this.room, head, payload, trafficClass);
  }

  flush(): void {
    this.queue.flush();
  }

  vouch(): void {
    this.tunnel.vouch();
  }
}
