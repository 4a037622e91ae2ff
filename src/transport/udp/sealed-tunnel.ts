// An encrypted tunnel at the converter. It follows its agent at once, and sends freely once the new place is proven.
import { type Endpoint, sameEndpoint } from '../../packet/address.ts';
import type { Channel } from '../../session/channel.ts';
import type { Environment } from '../../session/environment.ts';
import { CHALLENGE_LENGTH, Control } from '../../session/wire.ts';
import { PacketStream } from './packet-stream.ts';
import { NO_ID, sealTrain } from './sealing.ts';
import { type DatagramSocket, type Train, trainOf } from './socket.ts';
import { type Carrier, Tunnel } from './tunnel.ts';

/** Packets from a new place come in runs. */
const CHALLENGE_INTERVAL_MS = 20;

export class SealedTunnel extends Tunnel {
  /** The last place that was proven. A copy that overtook its packet draws the tunnel away only until the next. */
  private home: Endpoint | undefined;
  private challenge: { readonly nonce: Buffer; sentAt: number } | undefined;

  constructor(
    socket: DatagramSocket,
    private readonly environment: Environment,
    private readonly channel: Channel,
    client: Endpoint,
  ) {
    super({ socket, clock: environment, id: NO_ID, client, device: channel.device });
  }

  isAt(carrier: Carrier, client: Endpoint): boolean {
    return carrier === this.carrier && sameEndpoint(client, this.client);
  }

  /** A TCP connection has proven its address already. */
  moveTo(carrier: Carrier, client: Endpoint): void {
    this.closeStream();
    this.carrier = carrier;
    this.client = client;
    this.challenge = undefined;
    this.credit = 0;
    if (carrier instanceof PacketStream || (this.home && sameEndpoint(client, this.home))) this.earn(Infinity);
  }

  prove(): void {
    this.home = this.client;
    this.challenge = undefined;
    this.earn(Infinity);
  }

  /** That many bytes have come from where the tunnel now is, which is not proven yet. */
  noteUnproven(bytes: number): void {
    const now = this.environment.now();
    this.credit += bytes;
    this.challenge ??= { nonce: this.environment.randomBytes(CHALLENGE_LENGTH), sentAt: -Infinity };
    if (now - this.challenge.sentAt >= CHALLENGE_INTERVAL_MS) {
      const packet = this.channel.session?.sealControl(Control.challenge, this.challenge.nonce);
      if (packet && this.transmit(trainOf(packet))) this.challenge.sentAt = now;
    }
    this.earn(0);
  }

  handleControl(control: number, body: Buffer): void {
    if (control === Control.echo && this.challenge?.nonce.equals(body)) this.prove();
    const pong = control === Control.ping && this.channel.session?.sealControl(Control.pong);
    if (pong) this.sendOrHold(trainOf(pong));
  }

  override sendTrain(train: Train): void {
    const session = this.channel.sessionForSending();
    if (session) this.sendOrHold(sealTrain(session, train));
  }

  override close(): void {
    this.closeStream();
    super.close();
  }

  private closeStream(): void {
    if (this.carrier instanceof PacketStream) this.carrier.close();
  }
}
