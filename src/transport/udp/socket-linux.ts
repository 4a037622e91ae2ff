// A UDP socket that moves up to 64 KB a system call, by segmentation and receive offload and recvmmsg(2).
// It needs no privilege. Structures are laid out for 64-bit little-endian Linux.
import { closeSync } from 'node:fs';
import koffi from 'koffi';
import { OWN_SOCKET_PRIORITY } from '../../host/linux/capture-rules.ts';
import { adopt, AF_INET, AF_INET6, CLOEXEC, ERRNO, NONBLOCK, SOCK_DGRAM, SOL_SOCKET } from '../../host/linux/libc.ts';
import { check, libc, u32, watchDescriptor } from '../../host/linux/libc.ts';
import { addressBytes, type Endpoint, type Family, familyOf, readAddress, sameEndpoint } from '../../packet/address.ts';
import { type DatagramSocket, type Receiver, SOCKET_BUFFER, type SocketOptions, type Train } from './socket.ts';
import { TrainBuilder } from './train-builder.ts';

const library = koffi.load(null);
const getsockname = library.func('int getsockname(int, void *, void *)');
const sendmsg = library.func('long sendmsg(int, const void *, int)');
const recvmmsg = library.func('int recvmmsg(int, void *, unsigned int, int, void *)');

const { EINVAL, EIO, EMSGSIZE } = ERRNO;
const SO = { sndbuf: 7, rcvbuf: 8, priority: 12, bindToDevice: 25, sndbufForce: 32, rcvbufForce: 33 };
const SOL_UDP = 17;
const UDP = { segment: 103, gro: 104 };
const PMTUDISC_WANT = 1;
const PMTUDISC_DO = 2;
const IPV6_ONLY = 26;
const MSG_ERRQUEUE = 0x2000;
/** IP_RECVERR, and the ICMP type and codes of Destination Unreachable. Fragmentation Needed is the kernel's to act on. */
const ERRORS = {
  4: { option: 11, type: 3, refused: 3, prohibited: [9, 10, 13], ignored: 4 },
  6: { option: 25, type: 1, refused: 4, prohibited: [1, 5, 6], ignored: -1 },
};
/** Offsets in struct sock_extended_err. */
const EXTENDED_ERROR = { type: 5, code: 6 };
const IP = {
  4: { domain: AF_INET, level: 0, mtuDiscover: 10, trafficClass: 1, receiveTrafficClass: 13, addressAt: 4 },
  6: { domain: AF_INET6, level: 41, mtuDiscover: 23, trafficClass: 67, receiveTrafficClass: 66, addressAt: 8 },
};

/** Offsets in struct mmsghdr, which begins with a struct msghdr. */
const MESSAGE = { name: 0, nameLength: 8, iov: 16, iovCount: 24, control: 32, controlLength: 40, length: 56, size: 64 };
/** Offsets in struct cmsghdr. Each that is used here holds at most an int. */
const CONTROL = { length: 0, level: 8, type: 12, data: 16, size: 24 };
/** Offsets in what a message points to: a struct iovec, an address, and two control messages. */
const PARTS = { base: 0, length: 8, name: 16, control: 48, size: 96 };
const NAME_LENGTH = 28;

const SLOTS = 32;
const SLOT_SIZE = 65_536;
/** Reading stops at either, so that the stack answers and other sockets get their turn. */
const READS_PER_BATCH = 4;
const BYTES_PER_BATCH = 256 << 10;

/** Message headers that point into memory of their own. No call outlasts its turn, so all sockets share them. */
class Messages {
  readonly headers: Buffer;
  readonly parts: Buffer;

  constructor(count: number) {
    this.headers = pinned(count * MESSAGE.size).fill(0);
    this.parts = pinned(count * PARTS.size).fill(0);
    for (let i = 0; i < count; i++) {
      const header = i * MESSAGE.size;
      const parts = koffi.address(this.parts) + BigInt(i * PARTS.size);
      this.headers.writeBigUInt64LE(parts + BigInt(PARTS.name), header + MESSAGE.name);
      this.headers.writeUInt32LE(NAME_LENGTH, header + MESSAGE.nameLength);
      this.headers.writeBigUInt64LE(parts, header + MESSAGE.iov);
      this.headers.writeUInt32LE(1, header + MESSAGE.iovCount);
      this.headers.writeBigUInt64LE(parts + BigInt(PARTS.control), header + MESSAGE.control);
    }
  }

  point(index: number, bytes: Buffer, offset: number, length: number): void {
    this.parts.writeBigUInt64LE(koffi.address(bytes) + BigInt(offset), index * PARTS.size + PARTS.base);
    this.parts.writeUInt32LE(length, index * PARTS.size + PARTS.length);
  }

  /** The kernel shortens both lengths to what it wrote. */
  rearm(index: number): void {
    this.headers.writeUInt32LE(NAME_LENGTH, index * MESSAGE.size + MESSAGE.nameLength);
    this.headers.writeUInt32LE(2 * CONTROL.size, index * MESSAGE.size + MESSAGE.controlLength);
  }
}

/** Memory outside V8's heap, where the collector does not move it. */
function pinned(length: number): Buffer {
  return Buffer.from(new ArrayBuffer(length));
}

const outgoing = new Messages(1);
const incoming = new Messages(SLOTS);
const slots = pinned(SLOTS * SLOT_SIZE);
for (let i = 0; i < SLOTS; i++) {
  incoming.point(i, slots, i * SLOT_SIZE, SLOT_SIZE);
  incoming.rearm(i);
}

export class BatchingSocket implements DatagramSocket {
  /** Relays are given one datagram at a time. There are thousands of them, so they share this. */
  private static readonly relayed = new TrainBuilder<{ socket: BatchingSocket; to: Endpoint }>(
    (one, other) => one.socket === other.socket && sameEndpoint(one.to, other.to),
    (train, { socket, to }) => socket.sendNow(train, to),
  );
  readonly local: Endpoint;
  readonly dontFragment: boolean;
  readonly carriesEcn: boolean;
  receiver: Receiver | undefined;
  private readonly family: Family;
  private readonly relay: boolean;
  private readonly unwatch: () => void;
  private fd: number;
  private segmentationOffload: boolean;

  constructor({ local, device, relay = false }: SocketOptions) {
    this.relay = relay;
    this.dontFragment = this.carriesEcn = !relay;
    this.family = familyOf(local.address);
    const ip = IP[this.family];
    this.fd = adopt(check(libc.socket(ip.domain, SOCK_DGRAM | NONBLOCK | CLOEXEC, 0), 'make a socket'));
    try {
      if (device) {
        const name = Buffer.from(`${device.name}\0`);
        check(libc.setsockopt(this.fd, SOL_SOCKET, SO.bindToDevice, name, name.length), 'bind to the interface');
        // Capture's rules know the agent's own datagrams by this.
        check(this.setOption(SOL_SOCKET, SO.priority, OWN_SOCKET_PRIORITY), 'mark the socket');
      }
      check(this.setOption(ip.level, ip.mtuDiscover, relay ? PMTUDISC_WANT : PMTUDISC_DO), 'choose how to fragment');
      if (relay) check(this.setOption(ip.level, ERRORS[this.family].option, 1), 'ask for errors');
      if (relay && this.family === 6) check(this.setOption(ip.level, IPV6_ONLY, 1), 'keep to IPv6');
      // Its control message would come before an error's.
      if (!relay) check(this.setOption(ip.level, ip.receiveTrafficClass, 1), 'ask for congestion marks');
      // The rest only adds speed. Only root may go past the system's limit on buffers.
      if (this.setOption(SOL_SOCKET, SO.rcvbufForce, SOCKET_BUFFER) < 0) {
        this.setOption(SOL_SOCKET, SO.rcvbuf, SOCKET_BUFFER);
      }
      if (this.setOption(SOL_SOCKET, SO.sndbufForce, SOCKET_BUFFER) < 0) {
        this.setOption(SOL_SOCKET, SO.sndbuf, SOCKET_BUFFER);
      }
      this.setOption(SOL_UDP, UDP.gro, 1);
      this.segmentationOffload = this.setOption(SOL_UDP, UDP.segment, 0) === 0;

      const name = pinned(NAME_LENGTH);
      this.writeName(name, 0, local);
      check(libc.bind(this.fd, name, NAME_LENGTH), 'bind');
      check(getsockname(this.fd, name, u32(NAME_LENGTH)), 'read the port');
      this.local = this.readName(name, 0);
    } catch (error) {
      closeSync(this.fd);
      throw error;
    }
    this.unwatch = watchDescriptor(this.fd, 'readable', () => this.read());
  }

  send(train: Train, to: Endpoint, onTooLarge?: (datagramSize: number) => void): void {
    if (this.relay) BatchingSocket.relayed.add(train.bytes.subarray(0, train.length), { socket: this, to });
    else this.sendNow(train, to, onTooLarge);
  }

  close(): void {
    if (this.fd < 0) return;
    if (this.relay) BatchingSocket.relayed.flush();
    this.unwatch();
    closeSync(this.fd);
    this.fd = -1;
    this.receiver = undefined;
  }

  private sendNow(train: Train, to: Endpoint, onTooLarge?: (datagramSize: number) => void): void {
    if (this.fd < 0) return;
    const { length, datagramSize } = train;
    this.writeName(outgoing.parts, PARTS.name, to);
    if (this.segmentationOffload && length > datagramSize) {
      const errno = this.sendPart(train, 0, length);
      // EIO: the device cannot finish checksums. EINVAL is older kernels' word for too large; one datagram will tell.
      if (errno === EIO) this.segmentationOffload = false;
      else if (errno !== EINVAL && errno !== EMSGSIZE) return;
    }
    for (let at = 0; at === 0 || at < length; at += datagramSize || 1) {
      const errno = this.sendPart(train, at, Math.min(datagramSize, length - at));
      if (errno === EMSGSIZE) onTooLarge?.(datagramSize);
      if (errno === ERRNO.ENETUNREACH && this.relay) {
        this.receiver?.handleFailure?.(to, 'unreachable');
        this.receiver?.handleBatchEnd();
      }
      if (errno !== 0) return;
    }
  }

  /** Returns errno, or zero. */
  private sendPart({ bytes, datagramSize, trafficClass }: Train, offset: number, length: number): number {
    const ip = IP[this.family];
    let controls = 0;
    if (length > datagramSize) writeControl(controls++, SOL_UDP, UDP.segment, datagramSize, 2);
    if (trafficClass !== 0) writeControl(controls++, ip.level, ip.trafficClass, trafficClass, 4);
    outgoing.headers.writeUInt32LE(controls * CONTROL.size, MESSAGE.controlLength);
    outgoing.point(0, bytes, offset, length);
    if (sendmsg(this.fd, outgoing.headers, 0) >= 0) return 0;
    // A relay's send fails once for each error that an earlier datagram drew.
    return this.relay && sendmsg(this.fd, outgoing.headers, 0) >= 0 ? 0 : libc.errno();
  }

  private read(): void {
    let bytes = 0;
    for (let reads = 0; reads < READS_PER_BATCH && bytes < BYTES_PER_BATCH; reads++) {
      const count: number = recvmmsg(this.fd, incoming.headers, SLOTS, 0, null);
      for (let i = 0; i < count; i++) bytes += this.deliver(i);
      if (count < SLOTS) break;
    }
    // An error that waits keeps the socket ready, so it is read at the latest when nothing else is.
    if (this.relay && bytes === 0) this.readErrors();
    this.receiver?.handleBatchEnd();
  }

  private readErrors(): void {
    const { parts } = incoming;
    const icmp = ERRORS[this.family];
    const count: number = this.fd < 0 ? 0 : recvmmsg(this.fd, incoming.headers, SLOTS, MSG_ERRQUEUE, null);
    for (let i = 0; i < count; i++) {
      incoming.rearm(i);
      const error = i * PARTS.size + PARTS.control + CONTROL.data;
      const code = parts[error + EXTENDED_ERROR.code]!;
      if (parts[error + EXTENDED_ERROR.type] !== icmp.type || code === icmp.ignored) continue;
      const failure = code === icmp.refused ? 'refused' : icmp.prohibited.includes(code) ? 'prohibited' : 'unreachable';
      this.receiver?.handleFailure?.(this.readName(parts, i * PARTS.size + PARTS.name), failure);
    }
  }

  /** Hands over the datagrams in one slot, and returns their bytes. */
  private deliver(index: number): number {
    const { headers, parts } = incoming;
    const length = headers.readUInt32LE(index * MESSAGE.size + MESSAGE.length);
    const controls = index * PARTS.size + PARTS.control;
    const controlsEnd = controls + headers.readUInt32LE(index * MESSAGE.size + MESSAGE.controlLength);
    incoming.rearm(index);
    let datagramSize = length;
    let trafficClass = 0;
    for (let at = controls; at < controlsEnd; at += CONTROL.size) {
      if (parts.readInt32LE(at + CONTROL.level) === SOL_UDP) datagramSize = parts.readInt32LE(at + CONTROL.data);
      else trafficClass = parts[at + CONTROL.data]!;
    }
    const from = this.readName(parts, index * PARTS.size + PARTS.name);
    const last = index * SLOT_SIZE + length;
    if (length === 0 && this.relay)
      this.receiver?.handleDatagram({ bytes: slots, start: 0, end: 0, from, trafficClass });
    for (let start = index * SLOT_SIZE; start < last; start += datagramSize) {
      this.receiver?.handleDatagram({
        bytes: slots,
        start,
        end: Math.min(last, start + datagramSize),
        from,
        trafficClass,
      });
    }
    return length;
  }

  private setOption(level: number, option: number, value: number): number {
    return libc.setsockopt(this.fd, level, option, u32(value), 4);
  }

  private writeName(bytes: Buffer, at: number, { address, port }: Endpoint): void {
    const ip = IP[this.family];
    bytes.fill(0, at, at + NAME_LENGTH);
    bytes.writeUInt16LE(ip.domain, at);
    bytes.writeUInt16BE(port, at + 2);
    bytes.set(addressBytes(address), at + ip.addressAt);
  }

  private readName(bytes: Buffer, at: number): Endpoint {
    return {
      address: readAddress(bytes, at + IP[this.family].addressAt, this.family),
      port: bytes.readUInt16BE(at + 2),
    };
  }
}

function writeControl(index: number, level: number, type: number, value: number, size: number): void {
  const at = PARTS.control + index * CONTROL.size;
  outgoing.parts.writeUInt32LE(CONTROL.data + size, at + CONTROL.length);
  outgoing.parts.writeInt32LE(level, at + CONTROL.level);
  outgoing.parts.writeInt32LE(type, at + CONTROL.type);
  outgoing.parts.writeUInt32LE(value, at + CONTROL.data);
}
