// Finds out, with no privilege, whether an IPsec policy claims a destination. Such a tunnel has no device.
import { readFileSync } from 'node:fs';
import { type Endpoint, familyOf } from '../../packet/address.ts';
import { type Device, type Route, socketFamily } from './kernel-records.ts';
import { check, CLOEXEC, libc, SOCK_DGRAM, SOL_SOCKET, u32 } from './libc.ts';
import { tolerate } from './netlink.ts';
import { SO_BINDTOIFINDEX, socketAddress } from './sockets.ts';
import { IPSEC_TABLE } from './vpn.ts';

const PATH_MTU = { 4: { level: 0, name: 14 }, 6: { level: 41, name: 24 } };
const MAX_MTU = 65_535;

/**
 * Only root may read the policies, but connecting a UDP socket applies them, and sends nothing. A tunnel's headers
 * then make the socket's MTU differ from the route's, and so does the black hole that stands in for a tunnel not yet up.
 */
export function isUnderIpsec(remote: Endpoint, route: Route, device: Pick<Device, 'name' | 'mtu'>): boolean {
  if (route.table === IPSEC_TABLE) return true;
  const family = familyOf(remote.address);
  const fd = check(libc.socket(socketFamily(family), SOCK_DGRAM | CLOEXEC, 0), 'ask about IPsec');
  try {
    const address = socketAddress(remote);
    const mtu = Buffer.alloc(4);
    const { level, name } = PATH_MTU[family];
    libc.setsockopt(fd, SOL_SOCKET, SO_BINDTOIFINDEX, u32(route.device), 4);
    if (libc.connect(fd, address, address.length) < 0) return false;
    if (libc.getsockopt(fd, level, name, mtu, Uint32Array.of(4)) < 0) return false;
    const plain = route.mtu ?? (family === 6 ? ipv6Mtu(device.name) : undefined) ?? device.mtu;
    return mtu.readUInt32LE() !== Math.min(plain, MAX_MTU);
  } finally {
    libc.close(fd);
  }
}

/** A router can announce one below the device's. */
function ipv6Mtu(name: string): number | undefined {
  return tolerate(['ENOENT'], () => Number(readFileSync(`/proc/sys/net/ipv6/conf/${name}/mtu`, 'utf8')));
}
