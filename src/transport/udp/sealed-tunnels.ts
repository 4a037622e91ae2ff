// The encrypted tunnels at one of the converter's addresses, whether their packets come by UDP or by TCP.
import type { Duplex } from 'node:stream';
import { type Endpoint, formatEndpoint, sourceOf } from '../../packet/address.ts';
import type { Channel } from '../../session/channel.ts';
import type { ConverterKeys } from '../../session/keys.ts';
import { Responder } from '../../session/responder.ts';
import { encodePacket, FIRST_CARRIED, PacketType, readIndex, readPacketType } from '../../session/wire.ts';
import type { Intake } from './intake.ts';
import { PacketStream } from './packet-stream.ts';
import { SealedTunnel } from './sealed-tunnel.ts';
import { openedFrom, plaintext, PLAINTEXT_AT } from './sealing.ts';
import { type Datagram, trainOf } from './socket.ts';
import type { Carrier } from './tunnel.ts';
import { UnauthenticatedStreams } from './unauthenticated-streams.ts';
import { HEADER_LENGTH, outerLength } from './wire.ts';

export class SealedTunnels {
  private readonly responder: Responder;
  private readonly tunnels = new Map<Channel, SealedTunnel>();
  private readonly unauthenticated: UnauthenticatedStreams;

  constructor(
    private readonly intake: Intake,
    keys: ConverterKeys,
  ) {
    this.unauthenticated = new UnauthenticatedStreams(intake.environment);
    this.responder = new Responder(intake.environment, keys, intake.counters, (channel) => {
      this.tunnels.get(channel)?.close();
      this.tunnels.delete(channel);
    });
  }

  usage(): { sealed: number; sessions: number; unauthenticatedStreams: number } {
    return {
      sealed: this.tunnels.size,
      sessions: this.responder.size,
      unauthenticatedStreams: this.unauthenticated.size,
    };
  }

  handlePacket(packet: Datagram, carrier: Carrier): void {
    const { bytes, start, end, from } = packet;
    const type = readPacketType(bytes, start, end);
    if (type === PacketType.sealedUp) return this.handleSealed(packet, carrier);
    const answer =
      type === PacketType.initiation &&
      this.responder.answer(bytes.subarray(start, end), {
        endpoint: formatEndpoint(from),
        source: sourceOf(from.address),
      });
    if (answer) carrier.send(trainOf(answer), from);
    else this.intake.counters.dropped++;
  }

  /** Takes a connection whose preamble has been read. */
  acceptStream(duplex: Duplex, from: Endpoint, onAuthentic: () => void): void {
    const { unauthenticated } = this;
    const stream: PacketStream = new PacketStream(duplex, {
      onPacket: (bytes, start, end) => {
        if (unauthenticated.admitPacket(stream))
          this.handlePacket({ bytes, start, end, from, trafficClass: 0 }, stream);
      },
      onBatchEnd: () => this.intake.endBatch(),
      onClose: () => unauthenticated.remove(stream),
    });
    unauthenticated.add(stream, sourceOf(from.address), onAuthentic);
  }

  revoke(device: string): void {
    this.responder.revoke(device);
  }

  expire(): void {
    this.responder.expire();
  }

  close(): void {
    this.responder.close();
    this.unauthenticated.close();
  }

  private handleSealed(packet: Datagram, carrier: Carrier): void {
    const { bytes, start, end, from } = packet;
    const { counters } = this.intake;
    const opened = this.responder.open(bytes, start, end, plaintext, PLAINTEXT_AT);
    if (opened === 'unknown') {
      counters.unknownSessions++;
      return carrier.send(trainOf(encodePacket(PacketType.unknown, readIndex(bytes, start))), from);
    }
    if (opened === 'dropped') {
      counters.dropped++;
      return;
    }
    const { channel, newest, provenAt } = opened;
    const tunnel = this.tunnels.get(channel) ?? this.add(channel, carrier, from);
    if (newest && !tunnel.isAt(carrier, from)) {
      counters.rebindings++;
      this.place(tunnel, carrier, from);
    }
    if (!tunnel.proven && tunnel.isAt(carrier, from)) {
      if (provenAt === formatEndpoint(from)) tunnel.prove();
      else tunnel.noteUnproven(end - start + outerLength(from.address));
    }
    const datagram = openedFrom(packet);
    if (plaintext[0]! < FIRST_CARRIED)
      tunnel.handleControl(plaintext[0]!, plaintext.subarray(HEADER_LENGTH, datagram.end));
    else if (this.intake.takes(datagram)) this.intake.deliver(tunnel, datagram);
    else counters.dropped++;
  }

  private add(channel: Channel, carrier: Carrier, client: Endpoint): SealedTunnel {
    const { socket, environment, counters } = this.intake;
    const tunnel = new SealedTunnel(socket, environment, channel, client);
    counters.tunnelsOpened++;
    this.tunnels.set(channel, tunnel);
    this.place(tunnel, carrier, client);
    return tunnel;
  }

  private place(tunnel: SealedTunnel, carrier: Carrier, client: Endpoint): void {
    tunnel.moveTo(carrier, client);
    if (!(carrier instanceof PacketStream)) return;
    this.intake.counters.streams++;
    this.unauthenticated.authenticate(carrier);
  }
}
