// Packets that are sent only to learn what the host's firewall does with them. Each goes through the kernel's own
// output path as this user's, so every kind of rule is heard, nftables or iptables, and no privilege is needed.
import { type Endpoint, familyOf } from '../../packet/address.ts';
import { OWN_SOCKET_PRIORITY } from './capture-rules.ts';
import { socketFamily } from './kernel-records.ts';
import { CLOEXEC, ERRNO, libc, NONBLOCK, SOCK_DGRAM, SOCK_STREAM, SOL_SOCKET, socketOption, u32 } from './libc.ts';
import { SO_ERROR, SO_PRIORITY, socketAddress } from './sockets.ts';

const IP_OPTIONS = {
  4: { level: 0, hopLimit: 2, mtuDiscovery: 10, hearErrors: 11, leaveBy: 50 },
  6: { level: 41, hopLimit: 16, mtuDiscovery: 23, hearErrors: 25, leaveBy: 76 },
};
const MTU_DISCOVERY = { fragment: 0, neverFragment: 3 };
const UDP = { level: 17, cork: 1 };
const TCP = { level: 6, maxSegment: 2, info: 11, fastOpenNoCookie: 34 };
const MSG_FASTOPEN = 0x2000_0000;
/** Where `tcpi_segs_out` is in `struct tcp_info`. */
const SEGMENTS_OUT = 136;
const MAX_DATAGRAM = 65_507;

const zeros = Buffer.alloc(MAX_DATAGRAM);

export function setNumber(fd: number, level: number, name: number, value: number): boolean {
  return libc.setsockopt(fd, level, name, u32(value), 4) === 0;
}

/** Undefined if the process has no descriptor to spare. */
export function withSocket<T>(address: string, type: number, use: (fd: number) => T): T | undefined {
  const fd = libc.socket(socketFamily(familyOf(address)), type | NONBLOCK | CLOEXEC, 0);
  if (fd < 0) return undefined;
  try {
    return use(fd);
  } finally {
    libc.close(fd);
  }
}

/**
 * Never leaves the host. The datagram is made too long for the device and then forbidden to be fragmented, which the
 * kernel finds out only after the firewall has had its say. Undefined if it got no verdict, as with no route.
 */
export function datagramPasses(remote: Endpoint, device: { index: number; mtu: number }): boolean | undefined {
  if (device.mtu > MAX_DATAGRAM) return undefined;
  return withSocket(remote.address, SOCK_DGRAM, (fd) => {
    const { level, hopLimit, mtuDiscovery, hearErrors, leaveBy } = IP_OPTIONS[familyOf(remote.address)];
    const address = socketAddress(remote);
    // A socket that is bound to the device would not hear the error, which comes by loopback.
    if (libc.setsockopt(fd, level, leaveBy, u32(device.index).reverse(), 4) < 0) return undefined;
    setNumber(fd, SOL_SOCKET, SO_PRIORITY, OWN_SOCKET_PRIORITY);
    setNumber(fd, level, hopLimit, 1);
    setNumber(fd, level, hearErrors, 1);
    setNumber(fd, level, mtuDiscovery, MTU_DISCOVERY.fragment);
    setNumber(fd, UDP.level, UDP.cork, 1);
    if (libc.sendto(fd, zeros, device.mtu, 0, address, address.length) < 0) return undefined;
    setNumber(fd, level, mtuDiscovery, MTU_DISCOVERY.neverFragment);
    setNumber(fd, UDP.level, UDP.cork, 0);
    return socketOption(fd, SO_ERROR)?.readInt32LE() === ERRNO.EMSGSIZE;
  });
}

/** What tells a probe's SYN from any other, for the rules that keep it in. */
export interface SynMark {
  readonly priority: number;
  readonly segmentSize: number;
}

/**
 * Unless a rule keeps it in, a SYN that passes goes as far as the first router. The kernel hides a SYN's fate, but when
 * one for Fast Open cannot be sent it tries a plain one at once, and counts both. Undefined if it got no verdict, as
 * with Fast Open switched off. `bind` may refuse, by returning false.
 */
export function synPasses(remote: Endpoint, bind: (fd: number) => boolean, mark?: SynMark): boolean | undefined {
  return withSocket(remote.address, SOCK_STREAM, (fd) => {
    const { level, hopLimit } = IP_OPTIONS[familyOf(remote.address)];
    const address = socketAddress(remote);
    const info = Buffer.alloc(SEGMENTS_OUT + 4);
    if (!bind(fd) || !setNumber(fd, TCP.level, TCP.fastOpenNoCookie, 1)) return undefined;
    setNumber(fd, level, hopLimit, 1);
    if (mark) {
      setNumber(fd, SOL_SOCKET, SO_PRIORITY, mark.priority);
      setNumber(fd, TCP.level, TCP.maxSegment, mark.segmentSize);
    }
    libc.sendto(fd, zeros, 0, MSG_FASTOPEN, address, address.length);
    libc.getsockopt(fd, TCP.level, TCP.info, info, Uint32Array.of(info.length));
    const sent = info.readUInt32LE(SEGMENTS_OUT);
    return sent === 0 ? undefined : sent === 1;
  });
}
