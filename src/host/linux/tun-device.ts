// Makes and removes TUN devices. A device lasts only while its descriptor is open, and its routes go with it.
import { closeSync, constants, openSync } from 'node:fs';
import { addressBytes, familyOf } from '../../packet/address.ts';
import { decodeDevice, IFA, IFLA, socketFamily } from './kernel-records.ts';
import { AF_INET, AF_INET6, check, libc, u32 } from './libc.ts';
import { attribute } from './netlink-message.ts';
import { CREATE, request, RTM, tolerate } from './netlink.ts';

export interface DeviceId {
  readonly index: number;
  readonly name: string;
}

export interface TunDevice extends DeviceId {
  /** Non-blocking. Each packet is led by a virtio-net header. */
  readonly fd: number;
}

/** What the kernel says to an IPv6 request when IPv6 is switched off. */
export const NO_IPV6 = ['EAFNOSUPPORT', 'ENOTSUP', 'EACCES'];
export const TUN_MTU = 9000;

const TUNSETIFF = 0x400454ca;
const TUNSETOFFLOAD = 0x400454d0;
const TUN_FLAGS = 0x0001 | 0x1000 | 0x4000; // IFF_TUN | IFF_NO_PI | IFF_VNET_HDR
const OFFLOADS = 0x1 | 0x2 | 0x4 | 0x8; // checksums, TSO for IPv4 and IPv6, and TSO with ECN
/** Packets that wait for the event loop. */
const QUEUE_LENGTH = 8192;
const IFF_UP = 1;
const IFF_MULTICAST = 0x1000;
const IPV4 = { settings: 1, reversePathFilter: 8, loose: 2, acceptLocal: 23 };
const IPV6 = { addressGeneration: 8, none: 1 };
const NO_DUPLICATE_DETECTION = 0x02;
const SCOPE_HOST = 254;

/** It also turns multicast off, or systemd-resolved and Avahi would announce the host on the device. */
function changeDevice(index: number, flags: number, ...attributes: Buffer[]): void {
  request('set up a TUN device', RTM.newLink, 0, u32(0, index, flags, flags | IFF_MULTICAST), ...attributes);
}

function openDevice(): number {
  try {
    return openSync('/dev/net/tun', constants.O_RDWR | constants.O_NONBLOCK);
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    throw new Error(`Cannot open /dev/net/tun (${code}). Load the tun module, or give the container that device.`, {
      cause,
    });
  }
}

export function createTun(): TunDevice {
  const fd = openDevice();
  try {
    const description = Buffer.alloc(40);
    description.write('plait%d');
    description.writeUInt16LE(TUN_FLAGS, 16);
    check(libc.ioctl(fd, TUNSETIFF, description), 'make a TUN device');
    check(libc.ioctlValue(fd, TUNSETOFFLOAD, OFFLOADS), "turn on a TUN device's offloads");
    const named = attribute(IFLA.name, description.subarray(0, description.indexOf(0) + 1));
    const [reply] = request('find a TUN device', RTM.getLink, 0, u32(0, 0, 0, 0), named);
    const { index, name } = decodeDevice(reply!.body)[0]!;
    // With no link-local address the kernel sends nothing of its own here.
    const quiet = attribute(AF_INET6, attribute(IPV6.addressGeneration, Buffer.of(IPV6.none)));
    tolerate(NO_IPV6, () => changeDevice(index, 0, attribute(IFLA.perFamily, quiet)));
    changeDevice(index, IFF_UP, attribute(IFLA.mtu, u32(TUN_MTU)), attribute(IFLA.queueLength, u32(QUEUE_LENGTH)));
    return { fd, index, name };
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** Removes a device even though another process holds it open. */
export function removeDevice({ index }: DeviceId): void {
  tolerate(['ENODEV'], () => request('remove a TUN device', RTM.deleteLink, 0, u32(0, index, 0, 0)));
}

/** Gives a device one address with no network. An IPv4 one is never chosen as a source unless a route names it. */
export function addAddress({ index }: DeviceId, address: string): void {
  const family = familyOf(address);
  const bytes = addressBytes(address);
  const header = Buffer.of(
    socketFamily(family),
    bytes.length * 8,
    NO_DUPLICATE_DETECTION,
    family === 4 ? SCOPE_HOST : 0,
  );
  request(`add the address ${address}`, RTM.newAddress, CREATE, header, u32(index), attribute(IFA.local, bytes));
}

/** Lets packets from this device reach the host's own sockets though they bear one of the host's own addresses. */
export function acceptLocalSources({ index }: DeviceId): void {
  const settings = attribute(
    IPV4.settings,
    attribute(IPV4.reversePathFilter, u32(IPV4.loose)),
    attribute(IPV4.acceptLocal, u32(1)),
  );
  changeDevice(index, 0, attribute(IFLA.perFamily, attribute(AF_INET, settings)));
}
