// The socket between an agent and the helper. Node's own cannot pass a descriptor or name the peer's user.
import { chmodSync, closeSync, mkdirSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import type { LocalPorts } from '../../tcp/link.ts';
import { AF_UNIX, CLOEXEC, ERRNO, NONBLOCK, SOCK_SEQPACKET, SOL_SOCKET } from './libc.ts';
import { adopt, check, libc, socketOption, u32, watchDescriptor } from './libc.ts';

/**
 * The helper is a copy, which an upgrade of the agent leaves behind. `revision` rises with each release that asks more
 * of it, and a helper serves the agents of every earlier one. `version` would rise only if it could not.
 */
export const GREETING = { version: 1, revision: 2 } as const;
export const MAX_MESSAGE = 16384;

/** The helper speaks first, with `GREETING` or a refusal, and then once for each request. */
export interface HelperReply {
  readonly error?: string;
  readonly version?: number;
  /** The helper of Plait 0.1 names none. */
  readonly revision?: number;
  readonly ports?: LocalPorts;
  readonly probeSize?: number;
}

const SO_PEERCRED = 17;
const SCM_RIGHTS = 1;
const MSG_NOSIGNAL = 0x4000;
const MSG_CMSG_CLOEXEC = 0x40000000;
const MAX_PATH = 107;
const BACKLOG = 16;
/** `struct cmsghdr` opens with a `size_t`. */
const WORDS = process.arch === 'ia32' || process.arch === 'arm' ? 1 : 2;
const CONTROL_HEADER = (WORDS + 2) * 4;

export function helperSocketPath(): string {
  return process.env.PLAIT_HELPER_SOCKET ?? '/run/plait/helper.sock';
}

function openSocket(path: string, use: (fd: number, address: Buffer) => void): number {
  if (Buffer.byteLength(path) > MAX_PATH) throw new Error(`The socket's path is over ${MAX_PATH} bytes: ${path}`);
  const fd = adopt(check(libc.socket(AF_UNIX, SOCK_SEQPACKET | NONBLOCK | CLOEXEC, 0), 'open a socket'));
  try {
    use(fd, Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(`${path}\0`)]));
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

export class Channel {
  readonly peerUid: number;
  onMessage: (text: string, fd: number | undefined) => void = () => {};
  /** The peer has gone, or does not read. Not called after `close`. */
  onEnd: () => void = () => {};
  private readonly unwatch: () => void;
  private open = true;

  /** Only the agent takes descriptors: the kernel discards any that are sent to the helper. */
  constructor(
    private readonly fd: number,
    private readonly takesDescriptors: boolean,
  ) {
    this.peerUid = socketOption(fd, SO_PEERCRED, 12)?.readUInt32LE(4) ?? -1;
    this.unwatch = watchDescriptor(fd, 'readable', () => this.receive());
  }

  send(message: object, descriptor?: number): void {
    if (!this.open) return;
    const base = Buffer.from(JSON.stringify(message));
    const length = WORDS === 1 ? [CONTROL_HEADER + 4] : [CONTROL_HEADER + 4, 0];
    const control = descriptor === undefined ? null : u32(...length, SOL_SOCKET, SCM_RIGHTS, descriptor);
    const parts = { base, length: base.length };
    const header = { parts, partCount: 1, control, controlLength: control?.length ?? 0 } as const;
    if (libc.sendmsg(this.fd, header, MSG_NOSIGNAL) < 0) this.end();
  }

  close(): void {
    if (!this.open) return;
    this.open = false;
    this.unwatch();
    closeSync(this.fd);
  }

  private end(): void {
    this.close();
    this.onEnd();
  }

  private receive(): void {
    const base = Buffer.allocUnsafeSlow(MAX_MESSAGE);
    const control = this.takesDescriptors ? Buffer.alloc(CONTROL_HEADER + 4) : null;
    const parts = { base, length: base.length };
    const header = { parts, partCount: 1, control, controlLength: control?.length ?? 0 } as const;
    const length = libc.recvmsg(this.fd, header, MSG_CMSG_CLOEXEC);
    if (length < 0 && libc.errno() === ERRNO.EAGAIN) return;
    if (length <= 0 || length === MAX_MESSAGE) return this.end();
    const passed = control?.readInt32LE(CONTROL_HEADER - 4) === SCM_RIGHTS;
    this.onMessage(base.toString('utf8', 0, length), passed ? adopt(control.readInt32LE(CONTROL_HEADER)) : undefined);
  }
}

export function connectChannel(path: string): Channel {
  const fd = openSocket(path, (socket, address) =>
    check(libc.connect(socket, address, address.length), `reach ${path}`),
  );
  return new Channel(fd, true);
}

function isServed(path: string): boolean {
  try {
    connectChannel(path).close();
    return true;
  } catch {
    return false;
  }
}

/** Anyone may connect: `onChannel` decides by `peerUid`. The result stops listening. */
export function listenForChannels(path: string, onChannel: (channel: Channel) => void): () => void {
  if (isServed(path)) throw new Error(`A helper is already running at ${path}.`);
  mkdirSync(dirname(path), { recursive: true, mode: 0o755 });
  rmSync(path, { force: true });
  const fd = openSocket(path, (socket, address) => {
    check(libc.bind(socket, address, address.length), `listen at ${path}`);
    check(libc.listen(socket, BACKLOG), `listen at ${path}`);
    // Last, since agents that watch the file take it as their cue.
    chmodSync(path, 0o666);
  });
  const unwatch = watchDescriptor(fd, 'readable', () => {
    const accepted = libc.accept(fd, null, null, NONBLOCK | CLOEXEC);
    if (accepted >= 0) onChannel(new Channel(adopt(accepted), false));
  });
  return () => {
    unwatch();
    closeSync(fd);
    rmSync(path, { force: true });
  };
}
