// The capture device: its TCP goes to the stack, and its UDP to the agent.
import type { Endpoint } from '../packet/address.ts';
import { Defragmenter } from '../packet/fragments.ts';
import { IpHeader } from '../packet/ip.ts';
import { encodeRefusal, encodeUdp, parseUdp, type UdpDatagram, type UdpFailure } from '../packet/udp.ts';
import { DeviceLink, VIRTIO_HEADER_LENGTH } from './tun-link.ts';
import type { CaptureLink } from './tun.ts';

export class CaptureDeviceLink extends DeviceLink implements CaptureLink {
  onDatagram: CaptureLink['onDatagram'];
  private readonly ip = new IpHeader();
  private readonly fragments = new Defragmenter();

  sendDatagram(datagram: UdpDatagram): void {
    const bytes = encodeUdp(datagram, VIRTIO_HEADER_LENGTH);
    this.write(bytes, 0, bytes.length);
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
}
