// Moves packets between a TUN descriptor and the stack. Each is led by a virtio-net header, which is how bursts of
// up to 64 KB and unfinished checksums cross the device.
import { closeSync, writeSync } from 'node:fs';
import { ERRNO, libc, systemError, watchDescriptor } from '../host/linux/libc.ts';
import { type Burst, HEADROOM, wireLength } from '../packet/burst.ts';
import { UDP_CHECKSUM_AT, UDP_HEADER_LENGTH } from '../packet/udp.ts';
import type { Stack } from '../stack/api.ts';
import type { TunLink } from './tun.ts';

export const VIRTIO_HEADER_LENGTH = 10;
const AT = { flags: 0, segmentation: 1, headerLength: 2, segmentSize: 4, checksumStart: 6, checksumOffset: 8 };
const CHECKSUM = { partial: 1, valid: 2 };
const SEGMENTATION = { none: 0, tcp4: 1, tcp6: 4, udp: 5, ecn: 0x80 };
const TCP = { dataOffset: 12, flags: 13, checksum: 16, cwr: 0x80 };
const IPV6_HEADER = 40;
/**
 * A batch ends at either, so that acknowledgements and other links do not wait behind a full queue. Small packets
 * come from many senders: only a long batch has several of each, to be answered and passed on as one.
 */
const BATCH_PACKETS = 2048;
const BATCH_BULK_BYTES = 512 * 1024;
const BULK_PACKET = 32 * 1024;

// All links read into one buffer, placed so that the IP packet starts on a word.
const inbox = Buffer.allocUnsafeSlow(6 + VIRTIO_HEADER_LENGTH + IPV6_HEADER + 65536).subarray(6);
const views = Array.from<Buffer | undefined>({ length: 509 });

/** Packets come in few lengths, so the views are kept. */
function packetOf(length: number): Buffer {
  const slot = length % views.length;
  const view = views[slot];
  return view?.length === length
    ? view
    : (views[slot] = inbox.subarray(VIRTIO_HEADER_LENGTH, VIRTIO_HEADER_LENGTH + length));
}

/** What a coalesced packet took on the wire, where each segment had headers of its own. */
function lengthOnWire(packet: Buffer, segmentSize: number): number {
  const tcp = packet[0]! >> 4 === 6 ? IPV6_HEADER : (packet[0]! & 15) * 4;
  const headers = tcp + (packet[tcp + TCP.dataOffset]! >> 4) * 4;
  return packet.length + (Math.ceil((packet.length - headers) / segmentSize) - 1) * headers;
}

export class DeviceLink implements TunLink {
  bytesIn = 0;
  bytesOut = 0;
  dropped = 0;
  private readonly unwatch: () => void;
  private open = true;

  /** Takes over `fd`. `onBroken` hears that someone has removed the device. */
  constructor(
    readonly name: string,
    public mtu: number,
    private readonly fd: number,
    private readonly stack: Stack,
    private readonly onBroken: (error: Error) => void,
  ) {
    this.unwatch = watchDescriptor(fd, 'readable', () => this.receive());
  }

  send(burst: Burst): void {
    if (this.writeBurst(burst)) this.bytesOut += wireLength(burst);
  }

  close(): void {
    if (!this.open) return;
    this.open = false;
    this.unwatch();
    closeSync(this.fd);
  }

  /** False if the device did not take it. */
  protected writeBurst(burst: Burst): boolean {
    const { bytes, end, ipHeaderLength, headerLength, segmentSize } = burst;
    const start = HEADROOM - VIRTIO_HEADER_LENGTH;
    let segmentation = SEGMENTATION.none;
    if (end - HEADROOM - headerLength > segmentSize) {
      segmentation = bytes[HEADROOM]! >> 4 === 4 ? SEGMENTATION.tcp4 : SEGMENTATION.tcp6;
      if (bytes[HEADROOM + ipHeaderLength + TCP.flags]! & TCP.cwr) segmentation |= SEGMENTATION.ecn;
    }
    bytes[start + AT.flags] = CHECKSUM.partial;
    bytes[start + AT.segmentation] = segmentation;
    bytes.writeUInt16LE(headerLength, start + AT.headerLength);
    bytes.writeUInt16LE(segmentation === SEGMENTATION.none ? 0 : segmentSize, start + AT.segmentSize);
    bytes.writeUInt16LE(ipHeaderLength, start + AT.checksumStart);
    bytes.writeUInt16LE(TCP.checksum, start + AT.checksumOffset);
    return this.write(bytes, start, end);
  }

  /** Takes a UDP packet with an unfinished checksum, whose payload the kernel cuts into datagrams of this size. */
  protected writeTrain(bytes: Buffer, ipHeaderLength: number, datagramSize: number): boolean {
    bytes[AT.flags] = CHECKSUM.partial;
    bytes[AT.segmentation] = SEGMENTATION.udp;
    bytes.writeUInt16LE(ipHeaderLength + UDP_HEADER_LENGTH, AT.headerLength);
    bytes.writeUInt16LE(datagramSize, AT.segmentSize);
    bytes.writeUInt16LE(ipHeaderLength, AT.checksumStart);
    bytes.writeUInt16LE(UDP_CHECKSUM_AT, AT.checksumOffset);
    return this.write(bytes, 0, bytes.length);
  }

  /** Takes a packet behind its virtio-net header. False if the device did not. */
  protected write(bytes: Buffer, start: number, end: number): boolean {
    if (!this.open) return false;
    try {
      writeSync(this.fd, bytes, start, end - start);
      return true;
    } catch {
      this.dropped++;
      return false;
    }
  }

  protected deliver(packet: Buffer, checksumTrusted: boolean): void {
    this.stack.handlePacket(this, packet, checksumTrusted);
  }

  private receive(): void {
    for (let packets = 0, bytes = 0; packets < BATCH_PACKETS && bytes < BATCH_BULK_BYTES && this.open; packets++) {
      // Node's own read would throw, which is slow, each time that the queue runs dry.
      const length = libc.read(this.fd, inbox, inbox.length);
      if (length < 0) {
        this.checkReadError(libc.errno());
        break;
      }
      if (length > BULK_PACKET) bytes += length;
      if (length <= VIRTIO_HEADER_LENGTH || length > inbox.length) continue;
      const packet = packetOf(length - VIRTIO_HEADER_LENGTH);
      const coalesced = inbox[AT.segmentation] !== SEGMENTATION.none;
      this.bytesIn += coalesced ? lengthOnWire(packet, inbox.readUInt16LE(AT.segmentSize)) : packet.length;
      this.deliver(packet, (inbox[AT.flags]! & (CHECKSUM.partial | CHECKSUM.valid)) !== 0);
    }
    this.stack.poll();
  }

  private checkReadError(errno: number): void {
    // EINVAL is one packet that the kernel could not describe.
    if (errno === ERRNO.EAGAIN || errno === ERRNO.EINTR || errno === ERRNO.EINVAL) return;
    this.close();
    this.onBroken(systemError(`read the TUN device for ${this.name}`, errno));
  }
}
