// The agent's encrypted tunnel to one converter address. Its packets go by UDP, or by TCP where that gets no answer.
import type { Duplex } from 'node:stream';
import type { Endpoint } from '../../packet/address.ts';
import type { Environment } from '../../session/environment.ts';
import { Initiator, type InitiatorCounters } from '../../session/initiator.ts';
import type { Encryption } from './api.ts';
import { PacketStream, STREAM_PREAMBLE } from './packet-stream.ts';
import type { Outlet, PeerTunnel, TunnelEvents } from './peer-tunnel.ts';
import { NO_ID, openedFrom, plaintext, PLAINTEXT_AT, sealTrain } from './sealing.ts';
import { copyOfTrain, type Datagram, type Train, trainOf } from './socket.ts';

/** What may wait for the first handshake. */
export const MAX_HELD_BYTES = 65_536;
export const MAX_HELD_TRAINS = 64;

export interface SealedOutlet extends Outlet {
  /** For packets that pass by TCP. */
  countStreamed(train: Train): void;
  handleStreamed(datagram: Datagram): void;
  handleBatchEnd(): void;
}

export class SealedPeerTunnel implements PeerTunnel {
  readonly id = NO_ID;
  private readonly initiator: Initiator;
  private held: Train[] = [];
  private stream: PacketStream | undefined;
  private dialling: AbortController | undefined;
  /** The last initiation, for a connection that is still being made. */
  private initiation: Buffer | undefined;
  /** Packets go the way that the last response came. */
  private carrier: 'udp' | 'tcp' = 'udp';
  private receivingBy: 'udp' | 'tcp' = 'udp';
  /** UDP passed a handshake and nothing after it, as some firewalls do. */
  private distrustsUdp = false;

  constructor(
    private readonly outlet: SealedOutlet,
    private readonly remote: Endpoint,
    environment: Environment,
    private readonly encryption: Encryption,
    private readonly counters: InitiatorCounters & { udpStreams: number },
    events: TunnelEvents,
  ) {
    this.initiator = new Initiator(environment, encryption.keys, counters, {
      sendInitiation: (packet, earlier) => this.sendInitiation(packet, earlier),
      sendSealed: (packet) => this.transmit(trainOf(packet)),
      onResponse: () => {
        this.carrier = this.receivingBy;
        this.distrustsUdp = false;
        if (this.carrier === 'udp') this.closeStream();
      },
      onReady: (forgotten) => {
        if (forgotten) events.onForgotten();
        for (const train of this.held.splice(0)) this.sendTrain(train);
      },
      onSilence: (confirmed) => {
        this.distrustsUdp = !confirmed && this.carrier === 'udp' && encryption.mayUseTcp();
        this.closeStream();
      },
      onUnanswered: () => {
        this.held = [];
        this.closeStream();
      },
      onRefused: (refusal) => {
        this.closeStream();
        encryption.onRefused(refusal);
      },
    });
  }

  get mtu(): number {
    return this.outlet.mtu;
  }

  get carriesEcn(): boolean {
    return this.outlet.carriesEcn;
  }

  get lasting(): boolean {
    return !this.initiator.idle;
  }

  /** How its packets travel. Undefined while it has no keys. */
  get carriedBy(): 'udp' | 'tcp' | undefined {
    return this.initiator.ready ? this.carrier : undefined;
  }

  prepare(): void {
    this.initiator.prepare();
  }

  sendTrain(train: Train): void {
    const session = this.initiator.sessionForSending();
    if (session) return this.transmit(sealTrain(session, train));
    const bytes = this.held.reduce((sum, { length }) => sum + length, train.length);
    if (bytes <= MAX_HELD_BYTES && this.held.length < MAX_HELD_TRAINS) this.held.push(copyOfTrain(train));
  }

  receive(datagram: Datagram): Datagram | boolean {
    const length = this.initiator.receive(datagram.bytes, datagram.start, datagram.end, plaintext, PLAINTEXT_AT);
    return length ? openedFrom(datagram) : length === 0;
  }

  /** The session pays for a new address itself. */
  afterOpening(): void {}

  /** Silence is worth knowing of where there is another carrier to turn to. */
  keepAlive(): void {
    this.initiator.keepAlive(this.encryption.mayUseTcp());
  }

  close(): void {
    this.initiator.close();
    this.closeStream();
  }

  private transmit(train: Train): void {
    if (this.carrier === 'udp') this.outlet.transmit(train, this.remote);
    else this.sendByStream(train);
  }

  /** UDP has a head start in every handshake, so a tunnel returns to it at the first change of keys that it can. */
  private sendInitiation(packet: Buffer, earlier: number): void {
    if (earlier > 0 || !this.distrustsUdp) this.outlet.transmit(trainOf(packet), this.remote);
    if ((earlier === 0 && !this.distrustsUdp) || !this.encryption.mayUseTcp()) return;
    this.initiation = packet;
    if (this.stream) this.sendByStream(trainOf(packet));
    else if (!this.dialling) this.dial();
  }

  private sendByStream(train: Train): void {
    this.outlet.countStreamed(train);
    this.stream?.send(train);
  }

  private dial(): void {
    const dialling = (this.dialling = new AbortController());
    this.encryption.connectTcp(this.remote, dialling.signal).then(
      (duplex) => {
        if (dialling !== this.dialling) return void duplex.on('error', () => {}).destroy();
        this.dialling = undefined;
        this.adopt(duplex);
      },
      () => {
        if (dialling === this.dialling) this.dialling = undefined;
      },
    );
  }

  private adopt(duplex: Duplex): void {
    const { outlet, remote: from } = this;
    this.counters.udpStreams++;
    duplex.write(STREAM_PREAMBLE);
    this.stream = new PacketStream(duplex, {
      onPacket: (bytes, start, end) => {
        this.receivingBy = 'tcp';
        outlet.handleStreamed({ bytes, start, end, from, trafficClass: 0 });
        this.receivingBy = 'udp';
      },
      onBatchEnd: () => outlet.handleBatchEnd(),
      onClose: () => {
        const wasCarrier = this.carrier === 'tcp';
        this.closeStream();
        if (wasCarrier) this.initiator.shakeHands();
      },
    });
    this.sendByStream(trainOf(this.initiation!));
  }

  private closeStream(): void {
    this.dialling?.abort();
    this.stream?.close();
    this.dialling = this.stream = undefined;
    this.carrier = 'udp';
  }
}
