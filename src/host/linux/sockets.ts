// Ordinary sockets tied to one interface. Since Linux 5.7 that needs no privilege, and it exempts them from capture.
import { createSocket, type Socket as DatagramSocket } from 'node:dgram';
import { once } from 'node:events';
import { Socket } from 'node:net';
import { addressBytes, type Endpoint, type Family, familyOf, formatEndpoint } from '../../packet/address.ts';
import { OWN_SOCKET_PRIORITY } from './capture-rules.ts';
import { routeTo } from './kernel-network.ts';
import { type Route, socketFamily } from './kernel-records.ts';
import { CLOEXEC, ERRNO, NONBLOCK, SOCK_DGRAM, SOCK_STREAM, SOL_SOCKET } from './libc.ts';
import { check, libc, socketOption, systemError, u32, watchDescriptor } from './libc.ts';
import type { TcpOptions } from '../host.ts';

const SOL_IP = 0;
const IP_BIND_ADDRESS_NO_PORT = 24;
const SOL_TCP = 6;
const TCP_KEEPINTVL = 5;
const TCP_KEEPCNT = 6;
export const SO_ERROR = 4;
export const SO_PRIORITY = 12;
const SO_BINDTODEVICE = 25;
export const SO_BINDTOIFINDEX = 62;

export function socketAddress({ address, port }: Endpoint): Buffer {
  const family = familyOf(address);
  const bytes = Buffer.alloc(family === 4 ? 16 : 28);
  bytes.writeUInt16LE(socketFamily(family), 0);
  bytes.writeUInt16BE(port, 2);
  bytes.set(addressBytes(address), family === 4 ? 4 : 8);
  return bytes;
}

function setOption(fd: number, name: number, value: Buffer, action: string): void {
  check(libc.setsockopt(fd, SOL_SOCKET, name, value, value.length), action);
}

function bindToInterface(fd: number, name: string): void {
  setOption(fd, SO_BINDTODEVICE, Buffer.from(name), `use the interface ${name}`);
}

/** Bound to the route's source, a socket escapes capture, and the firewall can still reroute it as any other. */
export function followRoute(fd: number, { source, device }: Route): boolean {
  if (source === undefined || source.startsWith('fe80:')) {
    return libc.setsockopt(fd, SOL_SOCKET, SO_BINDTOIFINDEX, u32(device), 4) === 0;
  }
  const address = socketAddress({ address: source, port: 0 });
  libc.setsockopt(fd, SOL_IP, IP_BIND_ADDRESS_NO_PORT, u32(1), 4);
  return libc.bind(fd, address, address.length) === 0;
}

export function setKeepAliveProbes(fd: number, intervalSeconds: number, count: number): void {
  libc.setsockopt(fd, SOL_TCP, TCP_KEEPINTVL, u32(intervalSeconds), 4);
  libc.setsockopt(fd, SOL_TCP, TCP_KEEPCNT, u32(count), 4);
}

function untilWritable(fd: number, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve) => {
    const finish = (): void => {
      unwatch();
      signal?.removeEventListener('abort', finish);
      resolve();
    };
    const unwatch = watchDescriptor(fd, 'writable', finish);
    signal?.addEventListener('abort', finish);
  });
}

export async function connectTcp(remote: Endpoint, { interfaceName, signal }: TcpOptions = {}): Promise<Socket> {
  signal?.throwIfAborted();
  const action = `connect to ${formatEndpoint(remote)}`;
  const fd = check(libc.socket(socketFamily(familyOf(remote.address)), SOCK_STREAM | NONBLOCK | CLOEXEC, 0), action);
  try {
    setOption(fd, SO_PRIORITY, u32(OWN_SOCKET_PRIORITY), action);
    if (interfaceName === undefined) {
      const route = routeTo(remote.address, remote.port);
      if (!route) throw systemError(action, ERRNO.ENETUNREACH);
      if (route.type === 'unicast' && !followRoute(fd, route)) throw systemError(action);
    } else {
      bindToInterface(fd, interfaceName);
    }
    const address = socketAddress(remote);
    if (libc.connect(fd, address, address.length) < 0 && libc.errno() !== ERRNO.EINPROGRESS) throw systemError(action);
    await untilWritable(fd, signal);
    signal?.throwIfAborted();
    const errno = socketOption(fd, SO_ERROR)?.readInt32LE();
    if (errno) throw systemError(action, errno);
  } catch (error) {
    libc.close(fd);
    throw error;
  }
  return new Socket({ fd, readable: true, writable: true, allowHalfOpen: true }).setNoDelay();
}

export async function openUdp(interfaceName: string, family: Family): Promise<DatagramSocket> {
  const action = `open a UDP socket on ${interfaceName}`;
  const fd = check(libc.socket(socketFamily(family), SOCK_DGRAM | NONBLOCK | CLOEXEC, 0), action);
  try {
    bindToInterface(fd, interfaceName);
    setOption(fd, SO_PRIORITY, u32(OWN_SOCKET_PRIORITY), action);
    const any = socketAddress({ address: family === 4 ? '0.0.0.0' : '::', port: 0 });
    check(libc.bind(fd, any, any.length), action);
  } catch (error) {
    libc.close(fd);
    throw error;
  }
  const socket = createSocket(`udp${family}`);
  const listening = once(socket, 'listening');
  socket.bind({ fd });
  await listening;
  return socket;
}
