// The capture device: its TCP goes to the stack, and its UDP to the agent.
import { IpHeader } from '../packet/ip.ts';
import { encodeUdp, parseUdp, type UdpDatagram } from '../packet/udp.ts';
import { DeviceLink, VIRTIO_HEADER_LENGTH } from './tun-link.ts';
import type { CaptureLink } from './tun.ts';

export class CaptureDeviceLink extends DeviceLink implements CaptureLink {
  onDatagram: CaptureLink['onDatagram'];
  private readonly ip = new IpHeader();

  sendDatagram(datagram: UdpDatagram): void {
    const bytes = encodeUdp(datagram, VIRTIO_HEADER_LENGTH);
    this.write(bytes, 0, bytes.length);
  }

  protected override deliver(packet: Buffer, checksumTrusted: boolean): void {
    const datagram = this.ip.parse(packet) ? undefined : parseUdp(packet, this.ip);
    if (datagram) this.onDatagram?.(datagram);
    else super.deliver(packet, checksumTrusted);
  }
}
