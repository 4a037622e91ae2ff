// The capture device: its TCP goes to the stack, and its UDP to the agent.
import { type Endpoint, familyOf, sameEndpoint } from '../packet/address.ts';
import { Defragmenter } from '../packet/fragments.ts';
import { IpHeader, ipHeaderLength } from '../packet/ip.ts';
import {
  encodeRefusal,
  encodeUdp,
  encodeUnfinishedUdp,
  parseUdp,
  type UdpDatagram,
  type UdpFailure,
} from '../packet/udp.ts';
import { DeviceLink, VIRTIO_HEADER_LENGTH } from './tun-link.ts';
import type { CaptureLink } from './tun.ts';
import type { Train } from './udp/socket.ts';
import { TrainBuilder } from './udp/train-builder.ts';

type Ends = Omit<UdpDatagram, 'payload'>;

export class CaptureDeviceLink extends DeviceLink implements CaptureLink {
  onDatagram: CaptureLink['onDatagram'];
  private readonly ip = new IpHeader();
  private readonly fragments = new Defragmenter();
  private readonly trains = new TrainBuilder<Ends>(
    (one, other) => sameEndpoint(one.source, other.source) && sameEndpoint(one.destination, other.destination),
    (train, ends) => this.sendTrain(train, ends),
  );
  /** Linux takes them since 6.2. */
  private takesTrains = true;

  sendDatagram(datagram: UdpDatagram): void {
    this.trains.add(datagram.payload, datagram);
  }

  refuseDatagram(source: Endpoint, destination: Endpoint, failure: UdpFailure): void {
    const bytes = encodeRefusal(source, destination, failure, VIRTIO_HEADER_LENGTH);
    this.write(bytes, 0, bytes.length);
  }

  protected override deliver(packet: Buffer, checksumTrusted: boolean): void {
    const fault = this.ip.parse(packet);
    if (fault === 'fragment') {
      const whole = this.fragments.add(packet);
      return whole && this.deliver(whole, checksumTrusted);
    }
    const datagram = fault ? undefined : parseUdp(packet, this.ip);
    if (datagram) this.onDatagram?.(datagram);
    else super.deliver(packet, checksumTrusted);
  }

  private sendTrain({ bytes, length, datagramSize }: Train, { source, destination }: Ends): void {
    if (this.takesTrains && length > datagramSize) {
      const packet = encodeUnfinishedUdp(
        { source, destination, payload: bytes.subarray(0, length) },
        VIRTIO_HEADER_LENGTH,
      );
      this.takesTrains = this.writeTrain(packet, ipHeaderLength(familyOf(source.address)), datagramSize);
      if (this.takesTrains) return;
    }
    for (let at = 0; at === 0 || at < length; at += datagramSize || 1) {
      const payload = bytes.subarray(at, Math.min(length, at + datagramSize));
      const packet = encodeUdp({ source, destination, payload }, VIRTIO_HEADER_LENGTH);
      this.write(packet, 0, packet.length);
    }
  }
}
