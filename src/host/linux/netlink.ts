// Talks to the kernel's routing service. It answers at once, so requests are synchronous.
import { closeSync } from 'node:fs';
import { AF_NETLINK, CLOEXEC, ERRNO, NONBLOCK, SOCK_RAW } from './libc.ts';
import { adopt, check, libc, systemError, u32, watchDescriptor } from './libc.ts';
import { decodeMessages, encodeMessage, type NetlinkMessage } from './netlink-message.ts';

export const RTM = {
  newLink: 16,
  deleteLink: 17,
  getLink: 18,
  newAddress: 20,
  getAddress: 22,
  newRoute: 24,
  deleteRoute: 25,
  getRoute: 26,
  newRule: 32,
  deleteRule: 33,
  getRule: 34,
} as const;

export const DUMP = 0x300;
export const CREATE = 0x400;

const REQUEST_WITH_ACK = 0x5;
const MESSAGE_ERROR = 2;
const MESSAGE_DONE = 3;
/** Links, and the addresses, routes and rules of both families. */
const CHANGE_GROUPS = 0x1 | 0x10 | 0x40 | 0x80 | 0x100 | 0x400 | 0x40000;
/** One change comes as several messages, and a lost link's routes go without any. */
const SETTLE_MS = 5;

const inbox = Buffer.allocUnsafeSlow(65536);

/** Sends one request and gathers its replies. `action` completes "Cannot …" in the error that a refusal throws. */
export function request(action: string, type: number, flags: number, ...body: Uint8Array[]): NetlinkMessage[] {
  const fd = check(libc.socket(AF_NETLINK, SOCK_RAW | CLOEXEC, 0), action);
  try {
    const message = encodeMessage(type, flags | REQUEST_WITH_ACK, Buffer.concat(body));
    check(libc.write(fd, message, message.length), action);
    const replies: NetlinkMessage[] = [];
    for (;;) {
      const length = libc.read(fd, inbox, inbox.length);
      if (length < 0 && libc.errno() === ERRNO.EINTR) continue;
      for (const reply of decodeMessages(Buffer.from(inbox.subarray(0, check(length, action))))) {
        if (reply.type === MESSAGE_ERROR && reply.body.readInt32LE(0) !== 0) {
          throw systemError(action, -reply.body.readInt32LE(0));
        }
        if (reply.type === MESSAGE_ERROR || reply.type === MESSAGE_DONE) return replies;
        replies.push(reply);
      }
    }
  } finally {
    libc.close(fd);
  }
}

/** Runs `action`, and gives undefined in place of an error with one of these codes. */
export function tolerate<T>(codes: readonly string[], action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (codes.includes((error as NodeJS.ErrnoException).code ?? '')) return undefined;
    throw error;
  }
}

/**
 * Calls `onChange` soon after any link, address, route or rule changes, and says whether a route or rule did.
 * `onEvent` is called at once. The result stops both.
 */
export function watchNetwork(onChange: (rerouted: boolean) => void, onEvent?: () => void): () => void {
  const action = 'watch the network';
  const fd = adopt(check(libc.socket(AF_NETLINK, SOCK_RAW | CLOEXEC | NONBLOCK, 0), action));
  const address = u32(AF_NETLINK, 0, CHANGE_GROUPS);
  check(libc.bind(fd, address, address.length), action);
  let timer: NodeJS.Timeout | undefined;
  let rerouted = false;
  const unwatch = watchDescriptor(fd, 'readable', () => {
    for (;;) {
      const length = libc.read(fd, inbox, inbox.length);
      if (length === 0 || (length < 0 && libc.errno() !== ERRNO.ENOBUFS)) break;
      // An overrun may have lost any message.
      rerouted ||= length < 0 || decodeMessages(inbox.subarray(0, length)).some(({ type }) => type >= RTM.newRoute);
    }
    onEvent?.();
    timer ??= setTimeout(() => {
      const wasRerouted = rerouted;
      timer = undefined;
      rerouted = false;
      onChange(wasRerouted);
    }, SETTLE_MS);
  });
  return () => {
    clearTimeout(timer);
    unwatch();
    closeSync(fd);
  };
}
