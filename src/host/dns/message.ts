// The little that the agent reads and writes of DNS messages (RFC 1035 section 4).
import dnsPacket, { type DecodedPacket, type RecordType } from 'dns-packet';
import { canonicalAddress, familyOf } from '../../packet/address.ts';

export const DNS_PORT = 53;

const FLAGS_AT = 2;
const RESPONSE_FLAG = 0x8000;
const RESPONSE_CODE_MASK = 0xf;
const RESPONSE_CODES = { noError: 0, serverFailure: 2, nameError: 3 };

export interface ServiceRecord {
  readonly name: string;
  readonly port: number;
  readonly priority: number;
  readonly weight: number;
}

export interface Query {
  readonly id: number;
  /** In lower case, with no final dot. */
  readonly name: string;
  readonly type: RecordType;
  readonly bytes: Buffer;
}

export interface Answer {
  /** False when the server says that there is no such name, of any type. */
  readonly exists: boolean;
  readonly addresses: readonly string[];
  readonly services: readonly ServiceRecord[];
  /** The least of its records' times to live. */
  readonly ttlMs: number;
}

export interface Reply extends Query, Answer {
  /** The server could not, or would not, say. */
  readonly failed: boolean;
  readonly truncated: boolean;
}

/** `random` is in [0, 1), and gives the query its id (RFC 5452 section 4.3). */
export function makeQuery(name: string, type: RecordType, random: number): Query {
  const id = Math.floor(random * 0x10000);
  const bytes = dnsPacket.encode({
    type: 'query',
    id,
    flags: dnsPacket.RECURSION_DESIRED,
    questions: [{ name, type }],
  });
  return { id, name, type, bytes };
}

/** Repeats the query's own bytes, since a resolver may compare the question's letter case too. */
export function makeFailure({ bytes }: Query): Buffer {
  const reply = Buffer.from(bytes);
  const flags = dnsPacket.RECURSION_DESIRED | dnsPacket.RECURSION_AVAILABLE | RESPONSE_CODES.serverFailure;
  reply.writeUInt16BE(RESPONSE_FLAG | flags, FLAGS_AT);
  return reply;
}

/** For an A or AAAA query. Addresses of the other family are left out. */
export function makeAnswer({ id, name, type }: Query, addresses: readonly string[]): Buffer {
  const flags = dnsPacket.RECURSION_DESIRED | dnsPacket.RECURSION_AVAILABLE;
  const records = addresses
    .map((data) => ({ name, type: familyOf(data) === 4 ? ('A' as const) : ('AAAA' as const), data }))
    .filter((record) => record.type === type);
  return dnsPacket.encode({ type: 'response', id, flags, questions: [{ name, type }], answers: records });
}

/** A copy of the message, with another id. */
export function withId(message: Buffer, id: number): Buffer {
  const copy = Buffer.from(message);
  copy.writeUInt16BE(id);
  return copy;
}

/** Undefined for anything but a query with one question. */
export function readQuery(bytes: Buffer): Query | undefined {
  const packet = decode(bytes);
  return packet?.type === 'query' ? questionOf(packet, bytes) : undefined;
}

export function readReply(bytes: Buffer): Reply | undefined {
  const packet = decode(bytes);
  const question = packet?.type === 'response' && questionOf(packet, bytes);
  if (!question) return undefined;
  const code = packet.flags! & RESPONSE_CODE_MASK;
  const addresses: string[] = [];
  const services: ServiceRecord[] = [];
  let ttlMs = Infinity;
  for (const record of packet.answers ?? []) {
    if (record.type !== 'OPT') ttlMs = Math.min(ttlMs, (record.ttl ?? 0) * 1000);
    if (record.type !== question.type) continue;
    if (record.type === 'A' || record.type === 'AAAA') addresses.push(...[canonicalAddress(record.data) ?? []].flat());
    if (record.type !== 'SRV') continue;
    const { target, port, priority = 0, weight = 0 } = record.data;
    services.push({ name: target.toLowerCase(), port, priority, weight });
  }
  const failed = code !== RESPONSE_CODES.noError && code !== RESPONSE_CODES.nameError;
  const exists = code !== RESPONSE_CODES.nameError;
  return { ...question, exists, addresses, services, ttlMs, failed, truncated: packet.flag_tc };
}

/** RFC 5452 section 9.1. The socket has checked the addresses and ports. */
export function answers(reply: Query, query: Query): boolean {
  return reply.id === query.id && reply.name === query.name && reply.type === query.type;
}

function decode(bytes: Buffer): DecodedPacket | undefined {
  try {
    return dnsPacket.decode(bytes);
  } catch {
    return undefined;
  }
}

function questionOf({ id, questions }: DecodedPacket, bytes: Buffer): Query | undefined {
  const question = questions?.length === 1 ? questions[0] : undefined;
  return question && { id: id!, name: question.name.toLowerCase().replace(/\.$/, ''), type: question.type, bytes };
}
