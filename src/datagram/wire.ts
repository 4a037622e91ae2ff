// The frames that carry applications' datagrams between an agent and a converter. docs/datagrams.md describes them.
import { addressBytes, type Endpoint, readAddress } from '../packet/address.ts';

export const SESSION_ID_LENGTH = 12;
/** Paths are numbered from 0. The last number is the MPTCP stream's. */
export const STREAM_PATH = 15;
export const MAX_PAYLOAD = 65_527;
export const MAX_FRAGMENTS = 255;

export const MODES = ['failover', 'bond', 'redundant'] as const;
/** A `suspect` path passes nothing, as far as the agent knows. */
export const ROLES = ['active', 'backup', 'suspect'] as const;
/** `unknown`: attach first. `busy`: the converter is draining, or a limit is in the way. */
export const DETACHMENTS = ['unknown', 'denied', 'busy'] as const;
/** `refused`: the port is closed. `busy`: the flow has been given no mapping. */
export const FAILURES = ['refused', 'unreachable', 'prohibited', 'busy'] as const;

export type Mode = (typeof MODES)[number];
export type Role = (typeof ROLES)[number];
export type Detachment = (typeof DETACHMENTS)[number];
export type Failure = (typeof FAILURES)[number];

/** How the agent wants its links used, in both directions. */
export interface Plan {
  /** Counts changes, modulo 256. */
  readonly serial: number;
  readonly mode: Mode;
  /** The preferred first. */
  readonly paths: readonly { readonly id: number; readonly role: Role }[];
}

export interface DataHeader {
  /** Counts the data frames and pings on one path, modulo 2^16. */
  number: number;
  flow: number;
  /** Counts the flow's data frames, modulo 2^32. Copies have the same. */
  sequence: number;
  /** The remote host: where the datagram is going, or where it came from. */
  peer: Endpoint;
  /** Another path carries the original. */
  copy: boolean;
  bulk: boolean;
  /** The flow is spread over paths, and is to be put back in order. */
  ordered: boolean;
  /** This is fragment `index` of `count`. */
  index: number;
  count: number;
}

export interface DataFrame extends Readonly<DataHeader> {
  readonly type: 'data';
  readonly payload: Uint8Array;
}

export interface AttachFrame {
  readonly type: 'attach';
  readonly path: number;
  /** Tells a repeat from a fresh start of the path, modulo 2^16. */
  readonly generation: number;
  readonly session: Uint8Array;
  /** A converter that does not know the session numbers its data from here, above all that the agent has seen. */
  readonly firstSequence: number;
  readonly plan: Plan;
  /** A Convert request, which the converter's access control judges. */
  readonly request: Uint8Array;
}

export interface AckFrame {
  readonly type: 'ack';
  /** The number of the frame that came last, and how long ago. */
  readonly number: number;
  readonly delayMs: number;
  /** Numbered frames so far, modulo 2^16. */
  readonly received: number;
  /** Datagrams of the whole session of which only a copy came, modulo 2^32. */
  readonly saved: number;
  readonly plan: Plan;
}

export type ControlFrame =
  | AttachFrame
  | AckFrame
  | { readonly type: 'attached' }
  | { readonly type: 'detached'; readonly reason: Detachment }
  | { readonly type: 'ping'; readonly number: number; readonly plan: Plan }
  | { readonly type: 'close'; readonly flow: number }
  | { readonly type: 'failure'; readonly flow: number; readonly failure: Failure; readonly peer: Endpoint }
  | { readonly type: 'end' };

export type Frame = DataFrame | ControlFrame;

const TYPE = { attach: 1, attached: 2, detached: 3, ping: 4, ack: 5, close: 6, failure: 7, end: 8 };
const DATA = { marker: 0x80, ipv6: 0x01, fragment: 0x02, copy: 0x04, bulk: 0x08, ordered: 0x10, reserved: 0x60 };
const DATA_AT = { number: 1, flow: 3, sequence: 7, port: 11, address: 13 };
const ATTACH_AT = { path: 1, generation: 2, firstSequence: 4, session: 8, plan: 8 + SESSION_ID_LENGTH };
const ACK_AT = { number: 1, delay: 3, received: 5, saved: 7, plan: 11 };
const PING_AT = { number: 1, plan: 3 };
const FAILURE_AT = { flow: 1, failure: 5, port: 6, address: 8 };
export const FRAGMENT_FIELDS = 2;
const DELAY_UNITS_PER_MS = 10;

const scratch = Buffer.alloc(DATA_AT.address + 16 + FRAGMENT_FIELDS);
const heads = Array.from({ length: scratch.length + 1 }, (_, length) => scratch.subarray(0, length));

export function dataHeaderLength(peer: Endpoint): number {
  return DATA_AT.address + addressBytes(peer.address).length;
}

/** The result is valid until the next call. */
export function encodeDataHeader(header: DataHeader): Uint8Array {
  const address = addressBytes(header.peer.address);
  let length = DATA_AT.address + address.length;
  let flags = DATA.marker | (address.length === 16 ? DATA.ipv6 : 0);
  if (header.copy) flags |= DATA.copy;
  if (header.bulk) flags |= DATA.bulk;
  if (header.ordered) flags |= DATA.ordered;
  if (header.count > 1) {
    flags |= DATA.fragment;
    scratch[length++] = header.index;
    scratch[length++] = header.count;
  }
  scratch[0] = flags;
  scratch.writeUInt16BE(header.number & 0xffff, DATA_AT.number);
  scratch.writeUInt32BE(header.flow, DATA_AT.flow);
  scratch.writeUInt32BE(header.sequence >>> 0, DATA_AT.sequence);
  scratch.writeUInt16BE(header.peer.port, DATA_AT.port);
  scratch.set(address, DATA_AT.address);
  return heads[length]!;
}

export function encodeControl(frame: ControlFrame): Buffer {
  return Buffer.from([TYPE[frame.type], ...bodyOf(frame)]);
}

const be16 = (value: number): number[] => [(value >>> 8) & 0xff, value & 0xff];
const be32 = (value: number): number[] => [...be16(value >>> 16), ...be16(value)];

function bodyOf(frame: ControlFrame): number[] {
  switch (frame.type) {
    case 'attach': {
      const { path, generation, firstSequence, session, plan, request } = frame;
      return [path, ...be16(generation), ...be32(firstSequence), ...session, ...planBytes(plan), ...request];
    }
    case 'ack': {
      const delay = Math.min(0xffff, Math.round(frame.delayMs * DELAY_UNITS_PER_MS));
      const counts = [...be16(frame.received), ...be32(frame.saved)];
      return [...be16(frame.number), ...be16(delay), ...counts, ...planBytes(frame.plan)];
    }
    case 'ping':
      return [...be16(frame.number), ...planBytes(frame.plan)];
    case 'detached':
      return [DETACHMENTS.indexOf(frame.reason)];
    case 'close':
      return be32(frame.flow);
    case 'failure': {
      const { flow, failure, peer } = frame;
      return [...be32(flow), FAILURES.indexOf(failure), ...be16(peer.port), ...addressBytes(peer.address)];
    }
    default:
      return [];
  }
}

function planBytes({ serial, mode, paths }: Plan): number[] {
  const entries = paths.map(({ id, role }) => (ROLES.indexOf(role) << 4) | id);
  return [serial & 0xff, MODES.indexOf(mode), paths.length, ...entries];
}

/** Undefined unless `bytes[start..end]` is a sound frame. Its byte fields are views. */
export function decodeFrame(bytes: Buffer, start: number, end: number): Frame | undefined {
  if (start >= end) return undefined;
  return bytes[start]! & DATA.marker ? decodeData(bytes, start, end) : decodeControl(bytes.subarray(start, end));
}

function decodeData(bytes: Buffer, start: number, end: number): DataFrame | undefined {
  const flags = bytes[start]!;
  const fragment = (flags & DATA.fragment) !== 0;
  const family = flags & DATA.ipv6 ? 6 : 4;
  const fields = start + DATA_AT.address + (family === 6 ? 16 : 4);
  const payload = fields + (fragment ? FRAGMENT_FIELDS : 0);
  if (payload > end || flags & DATA.reserved) return undefined;
  const index = fragment ? bytes[fields]! : 0;
  const count = fragment ? bytes[fields + 1]! : 1;
  const peer = readPeer(bytes, start + DATA_AT.port, family);
  if (!peer || index >= count) return undefined;
  return {
    type: 'data',
    number: bytes.readUInt16BE(start + DATA_AT.number),
    flow: bytes.readUInt32BE(start + DATA_AT.flow),
    sequence: bytes.readUInt32BE(start + DATA_AT.sequence),
    peer,
    copy: (flags & DATA.copy) !== 0,
    bulk: (flags & DATA.bulk) !== 0,
    ordered: (flags & DATA.ordered) !== 0,
    index,
    count,
    payload: bytes.subarray(payload, end),
  };
}

/** A port and an address. An IPv4 address in IPv6's form is refused, so that each host has one spelling. */
function readPeer(bytes: Buffer, at: number, family: 4 | 6): Endpoint | undefined {
  const address = readAddress(bytes, at + 2, family);
  const mapped = family === 6 && address.startsWith('::ffff:') && bytes.readUInt32BE(at + 10) === 0xffff;
  return mapped ? undefined : { address, port: bytes.readUInt16BE(at) };
}

function decodeControl(bytes: Buffer): ControlFrame | undefined {
  switch (bytes[0]) {
    case TYPE.attach:
      return decodeAttach(bytes);
    case TYPE.ack:
      return decodeAck(bytes);
    case TYPE.ping: {
      const plan = readPlan(bytes, PING_AT.plan);
      return plan && { type: 'ping', number: bytes.readUInt16BE(PING_AT.number), plan };
    }
    case TYPE.detached: {
      const reason = DETACHMENTS[bytes[1]!];
      return reason && { type: 'detached', reason };
    }
    case TYPE.close:
      return bytes.length < 5 ? undefined : { type: 'close', flow: bytes.readUInt32BE(1) };
    case TYPE.failure: {
      const length = bytes.length - FAILURE_AT.address;
      const failure = FAILURES[bytes[FAILURE_AT.failure]!];
      if (!failure || (length !== 4 && length !== 16)) return undefined;
      const peer = readPeer(bytes, FAILURE_AT.port, length === 4 ? 4 : 6);
      return peer && { type: 'failure', flow: bytes.readUInt32BE(FAILURE_AT.flow), failure, peer };
    }
    case TYPE.attached:
      return { type: 'attached' };
    case TYPE.end:
      return { type: 'end' };
    default:
      return undefined;
  }
}

function decodeAttach(bytes: Buffer): AttachFrame | undefined {
  const plan = readPlan(bytes, ATTACH_AT.plan);
  const path = bytes[ATTACH_AT.path]!;
  if (!plan || path > STREAM_PATH) return undefined;
  return {
    type: 'attach',
    path,
    generation: bytes.readUInt16BE(ATTACH_AT.generation),
    firstSequence: bytes.readUInt32BE(ATTACH_AT.firstSequence),
    session: bytes.subarray(ATTACH_AT.session, ATTACH_AT.plan),
    plan,
    request: bytes.subarray(ATTACH_AT.plan + planBytes(plan).length),
  };
}

function decodeAck(bytes: Buffer): AckFrame | undefined {
  const plan = readPlan(bytes, ACK_AT.plan);
  if (!plan) return undefined;
  return {
    type: 'ack',
    number: bytes.readUInt16BE(ACK_AT.number),
    delayMs: bytes.readUInt16BE(ACK_AT.delay) / DELAY_UNITS_PER_MS,
    received: bytes.readUInt16BE(ACK_AT.received),
    saved: bytes.readUInt32BE(ACK_AT.saved),
    plan,
  };
}

function readPlan(bytes: Buffer, at: number): Plan | undefined {
  const mode = MODES[bytes[at + 1]!];
  const count = bytes[at + 2] ?? Infinity;
  if (!mode || count > STREAM_PATH || at + 3 + count > bytes.length) return undefined;
  const paths: Plan['paths'][number][] = [];
  for (const entry of bytes.subarray(at + 3, at + 3 + count)) {
    const [id, role] = [entry & 15, ROLES[entry >> 4]];
    if (!role || id === STREAM_PATH || paths.some((path) => path.id === id)) return undefined;
    paths.push({ id, role });
  }
  return { serial: bytes[at]!, mode, paths };
}
