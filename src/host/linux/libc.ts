// The system calls that Node does not offer. Every processor that koffi supports on Linux is little-endian.
import { closeSync, openSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import koffi from 'koffi';

export const AF_UNIX = 1;
export const AF_INET = 2;
export const AF_INET6 = 10;
export const AF_NETLINK = 16;
export const SOCK_STREAM = 1;
export const SOCK_DGRAM = 2;
export const SOCK_RAW = 3;
export const SOCK_SEQPACKET = 5;
export const NONBLOCK = 0x800;
export const CLOEXEC = 0x80000;
export const SOL_SOCKET = 1;
export const { errno: ERRNO } = constants;

const RTLD_PIN = 0x1006; // NOW | NOLOAD | NODELETE
const CAP_NET_ADMIN = 12n;

type Call<Arguments extends unknown[]> = (...values: Arguments) => number;
type WithAddress = Call<[fd: number, address: Buffer, length: number]>;

const library = koffi.load(null);
const iovec = koffi.struct({ base: 'void *', length: 'size_t' });
const msghdr = koffi.struct({
  name: 'void *',
  nameLength: 'uint32_t',
  parts: koffi.pointer(iovec),
  partCount: 'size_t',
  control: 'void *',
  controlLength: 'size_t',
  flags: 'int',
});

export interface MessageHeader {
  parts: { base: Buffer; length: number };
  partCount: 1;
  control: Buffer | null;
  controlLength: number;
}

function messageCall(name: string): Call<[fd: number, header: MessageHeader, flags: number]> {
  const call = library.func(name, 'intptr_t', ['int', koffi.pointer(msghdr), 'int']);
  return (fd, header, flags) => call(fd, { name: null, nameLength: 0, flags: 0, ...header }, flags) as number;
}

export const libc = {
  socket: library.func('int socket(int, int, int)') as Call<[domain: number, type: number, protocol: number]>,
  bind: library.func('int bind(int, void *, uint32_t)') as WithAddress,
  connect: library.func('int connect(int, void *, uint32_t)') as WithAddress,
  listen: library.func('int listen(int, int)') as Call<[fd: number, backlog: number]>,
  accept: library.func('int accept4(int, void *, void *, int)') as Call<[number, null, null, flags: number]>,
  setsockopt: library.func('int setsockopt(int, int, int, void *, uint32_t)') as Call<
    [fd: number, level: number, name: number, value: Buffer, length: number]
  >,
  getsockopt: library.func('int getsockopt(int, int, int, void *, void *)') as Call<
    [fd: number, level: number, name: number, value: Buffer, length: Uint32Array]
  >,
  sendto: library.func('intptr_t sendto(int, void *, size_t, int, void *, uint32_t)') as Call<
    [fd: number, bytes: Buffer, length: number, flags: number, address: Buffer, addressLength: number]
  >,
  sendmsg: messageCall('sendmsg'),
  recvmsg: messageCall('recvmsg'),
  read: library.func('intptr_t read(int, void *, size_t)') as Call<[fd: number, into: Buffer, length: number]>,
  write: library.func('intptr_t write(int, void *, size_t)') as Call<[fd: number, bytes: Buffer, length: number]>,
  ioctl: library.func('int ioctl(int, unsigned long, void *)') as Call<[fd: number, request: number, value: Buffer]>,
  ioctlValue: library.func('int ioctl(int, unsigned long, unsigned long)') as Call<[number, number, value: number]>,
  dup3: library.func('int dup3(int, int, int)') as Call<[from: number, to: number, flags: number]>,
  close: library.func('int close(int)') as Call<[fd: number]>,
  errno: (): number => koffi.errno(),
};

// Node unloads an addon with the last worker that used it, before libuv has finished closing the addon's poll
// handles, and the process then crashes. Pinning the addon prevents that.
const addon = /\/.*koffi\.node$/m.exec(readFileSync('/proc/self/maps', 'utf8'));
if (addon) library.func('void *dlopen(const char *, int)')(addon[0], RTLD_PIN);

/** An error like Node's own, with the system's name for it in `code`. */
export function systemError(action: string, errno = libc.errno()): NodeJS.ErrnoException {
  const [code, text] = getSystemErrorMap().get(-errno) ?? [`E${errno}`, `error ${errno}`];
  return Object.assign(new Error(`Cannot ${action}: ${text}`), { code, errno: -errno });
}

export function check(result: number, action: string): number {
  if (result < 0) throw systemError(action);
  return result;
}

/**
 * Swaps a descriptor for one that Node opened, to be closed with `closeSync`. Node closes those when a worker thread
 * ends, however it ends; any other would keep its device or session alive for as long as the process.
 */
export function adopt(fd: number): number {
  try {
    const tracked = openSync('/dev/null', 'r');
    if (libc.dup3(fd, tracked, CLOEXEC) >= 0) return tracked;
    const error = systemError('duplicate a descriptor');
    closeSync(tracked);
    throw error;
  } finally {
    libc.close(fd);
  }
}

/** An option's value, or undefined if `fd` is not a socket that has it. */
export function socketOption(fd: number, name: number, length = 4): Buffer | undefined {
  const value = Buffer.alloc(length);
  return libc.getsockopt(fd, SOL_SOCKET, name, value, Uint32Array.of(length)) < 0 ? undefined : value;
}

export function u32(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer);
}

/** Calls `onReady` whenever `fd` is ready or has an error. The result stops that: call it before closing `fd`. */
export function watchDescriptor(fd: number, event: 'readable' | 'writable', onReady: () => void): () => void {
  const events = { [event]: true };
  let watching = true;
  let stoppedByError = false;
  const run = (): void => {
    if (watching) onReady();
    // libuv stops polling at an error, such as a netlink socket's overrun, which reading has now cleared.
    if (watching && stoppedByError) handle.start(events, wake);
  };
  // koffi calls from outside Node's callback scope, where promises would not run and exceptions would be lost.
  const wake = (status: unknown): void => {
    stoppedByError = status !== 0;
    setImmediate(run);
  };
  const handle = koffi.node.poll(fd, events, wake);
  return () => {
    if (watching) handle.close();
    watching = false;
  };
}

export function mayAdministerNetwork(): boolean {
  const effective = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? '0';
  return ((BigInt(`0x${effective}`) >> CAP_NET_ADMIN) & 1n) === 1n;
}
