// A tunnel as the agent's socket has it, and its form in clear.
import type { Endpoint } from '../../packet/address.ts';
import type { Clock } from '../../session/environment.ts';
import { TunnelKey } from './proof.ts';
import type { TrainSink } from './segmenter.ts';
import { type Datagram, type Train, trainOf } from './socket.ts';
import { COOKIE_LENGTH, encode, hasId, HEADER_LENGTH, readType, Type } from './wire.ts';

/** Sent behind a SYN or a frame, it pays for the first answers before the converter has any proof. */
const OPENING_PADDING = 400;
/** Challenges come in runs, one for each datagram from a new address. */
const PROOF_INTERVAL_MS = 10;

export interface PeerTunnel extends TrainSink {
  /** Whether it is worth keeping while nothing uses it. */
  readonly lasting: boolean;
  /** Returns the datagram in clear if it is for the stack or holds a frame, and otherwise whether it was of use. */
  receive(datagram: Datagram): Datagram | boolean;
  /** What has just been sent may be the first that the converter hears from this address. */
  afterOpening(): void;
  keepAlive(): void;
  close(): void;
}

/** The agent's socket, as its tunnels use it. */
export interface Outlet {
  /** The largest inner packet. */
  readonly mtu: number;
  readonly carriesEcn: boolean;
  transmit(train: Train, to: Endpoint): void;
}

export interface TunnelEvents {
  /** The converter wants new subflows in a new tunnel. */
  onRenew(tunnel: PeerTunnel): void;
  /** The converter had forgotten the tunnel, so that what was sent lately is lost. */
  onForgotten(): void;
}

export class ClearPeerTunnel implements PeerTunnel {
  readonly lasting = false;
  private readonly key = new TunnelKey();
  readonly id = this.key.id;
  private provedAt = -Infinity;

  constructor(
    private readonly outlet: Outlet,
    private readonly remote: Endpoint,
    private readonly clock: Clock,
    private readonly counters: { udpProofs: number },
    private readonly events: TunnelEvents,
  ) {}

  get mtu(): number {
    return this.outlet.mtu;
  }

  get carriesEcn(): boolean {
    return this.outlet.carriesEcn;
  }

  sendTrain(train: Train): void {
    this.outlet.transmit(train, this.remote);
  }

  receive(datagram: Datagram): Datagram | boolean {
    const { bytes, start, end } = datagram;
    const type = readType(bytes, start, end);
    if (type === undefined || !hasId(bytes, start, this.id)) return false;
    if (type === Type.challenge) this.prove(bytes.subarray(start + HEADER_LENGTH, end));
    else if (type === Type.renew) this.events.onRenew(this);
    else return datagram;
    return true;
  }

  afterOpening(): void {
    if (this.provedAt === -Infinity) this.sendMessage(Type.keepAlive, new Uint8Array(OPENING_PADDING));
  }

  keepAlive(): void {
    this.sendMessage(Type.keepAlive, new Uint8Array(COOKIE_LENGTH));
  }

  close(): void {}

  private prove(cookie: Buffer): void {
    const now = this.clock.now();
    if (now - this.provedAt < PROOF_INTERVAL_MS) return;
    this.provedAt = now;
    this.counters.udpProofs++;
    this.sendMessage(Type.proof, this.key.prove(cookie));
  }

  private sendMessage(type: Type, body: Uint8Array): void {
    this.sendTrain(trainOf(encode(type, this.id, body)));
  }
}
