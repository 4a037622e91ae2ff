// The other end of an MPTCP connection, scripted. It builds and reads options itself, and shares no code with the
// stack. Data sequence numbers are relative: the first byte of each stream is 1.
import assert from 'node:assert/strict';
import { createHash, createHmac } from 'node:crypto';
import type { ConnectOptions } from '../../../src/mptcp/options.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import type { ListenOptions } from '../../../src/stack/api.ts';
import type { Path } from '../../../src/tcp/link.ts';
import type { TcpPacket } from '../../simulation/faults/packet.ts';
import { addressOf, be16, be32, Bench, checksum, type Fields, Kind, mss, option, Peer } from '../tcp/script.ts';
import { type PeerOptions, RTT, SACK_PERMITTED, scale, Wire } from '../tcp/script.ts';

export const [CAPABLE, JOIN, DSS, ADD_ADDR, REMOVE_ADDR, PRIO, FAIL, FASTCLOSE, TCPRST] = [0, 1, 2, 3, 4, 5, 6, 7, 8];
export const Flag = { A: 0x80, B: 0x40, C: 0x20, H: 0x01 };
/** As RFC 8684 section 3.3 names them. A lower-case one makes its field 64 bits wide. */
const DssFlag = { A: 0x01, a: 0x02, M: 0x04, m: 0x08, F: 0x10 };
export const KEY = Buffer.from('0123456789abcdef', 'hex');
/** The low 32 bits of this key's initial number, in version 1, are 5,089 short of wrapping. It repeats after 4 bytes. */
export const WRAPPING_KEY = Buffer.from('0010f9580010f958', 'hex');
export const NONCE = Buffer.of(1, 2, 3, 4);
export const SECOND_ADDRESS = '192.0.2.2';
/** Segments hold 1,000 bytes beside a mapping. */
export const SYN_OPTIONS = [mss(1028), SACK_PERMITTED, scale(0)];

export const mptcp = (subtype: number, low: number, ...rest: Uint8Array[]) =>
  option(Kind.mptcp, Buffer.of((subtype << 4) | low), ...rest);

export function be64(value: bigint) {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt.asUintN(64, value));
  return bytes;
}

/** A bench whose random bytes repeat, so that the stack's key and nonces are known. */
export const benchWithKey = (key: Buffer) =>
  new Bench({ fillRandom: (bytes) => bytes.set(Buffer.alloc(bytes.length, key)) });

/** The options of this subtype in what the peer has been sent since it last looked. */
export const signals = (peer: Peer, subtype: number) => peer.take().flatMap((packet) => packet.mptcp(subtype) ?? []);

export interface Signal {
  /** Default: 1. False leaves the Data ACK out. */
  ack?: number | false;
  dsn?: number;
  ssn?: number;
  /** All that the mapping covers. */
  data?: string;
  length?: number;
  fin?: boolean;
  short?: boolean;
  checksummed?: boolean;
}

export class Session {
  key: Buffer = KEY;
  stackKey!: Buffer;
  flags = Flag.A | Flag.H;
  /** Replaces the number that the key gives. */
  idsn: bigint | undefined;
  stream!: Stream;
  paths: Path[] = [];
  readonly first: Peer;
  private joins = 0;

  constructor(
    readonly version = 1,
    readonly bench = new Bench(),
  ) {
    this.first = new Peer(bench);
  }

  get token() {
    return this.digest(this.stackKey).subarray(0, 4);
  }

  capable(...keys: Buffer[]) {
    return mptcp(CAPABLE, this.version, Buffer.of(this.flags), ...keys);
  }

  /** MP_CAPABLE as the first mapping. */
  capableWith(data: string) {
    return this.capable(this.key, this.stackKey, be16(data.length), this.checksum(1, 1, data.length, data));
  }

  number(dsn: number) {
    return be64((this.idsn ?? this.idsnOf(this.key)) + BigInt(dsn));
  }

  stackNumber(dsn: number) {
    return be64(this.idsnOf(this.stackKey) + BigInt(dsn));
  }

  dss({ ack = 1, dsn, ssn = 0, data = '', fin = false, short = false, ...rest }: Signal = {}) {
    const { length = data.length + Number(fin), checksummed = (this.flags & Flag.A) !== 0 } = rest;
    const fields: Buffer[] = ack === false ? [] : [this.stackNumber(ack).subarray(short ? 4 : 0)];
    let flags = ack === false ? 0 : short ? DssFlag.A : DssFlag.A | DssFlag.a;
    if (dsn !== undefined) {
      flags |= DssFlag.M | (short ? 0 : DssFlag.m) | (fin ? DssFlag.F : 0);
      fields.push(this.number(dsn).subarray(short ? 4 : 0), be32(ssn), be16(length));
      if (checksummed) fields.push(length ? this.checksum(dsn, ssn, length, data) : be16(0));
    }
    return mptcp(DSS, 0, Buffer.of(flags), ...fields);
  }

  /** One segment of `data` with its mapping. `mapped` makes the mapping cover other bytes than those sent. */
  sendData(peer: Peer, { data, mapped = data, ...signal }: Signal & { dsn: number; data: string; mapped?: string }) {
    return peer.send('ACK', { data, options: [this.dss({ ssn: peer.next, ...signal, data: mapped })] });
  }

  acknowledge(peer: Peer, ack: number, fields: Fields = {}) {
    return peer.send('ACK', { options: [this.dss({ ack })], ...fields });
  }

  /** A packet's DSS as text: for example `dataAck=6 dsn=1 ssn=1 len=100 DATA_FIN`. */
  describe(packet: TcpPacket) {
    const dss = packet.mptcp(DSS);
    if (!dss) return 'no DSS';
    const flags = dss.readUInt16BE(2) & 0xfff;
    assert(flags < 0x20, 'reserved bits are set');
    let at = 4;
    const read = (wide: number, base: Buffer) => {
      const value = wide ? dss.readBigUInt64BE(at) : BigInt(dss.readUInt32BE(at));
      at += wide ? 8 : 4;
      return BigInt.asIntN(wide ? 64 : 32, value - base.readBigUInt64BE());
    };
    const words = flags & DssFlag.A ? [`dataAck=${read(flags & DssFlag.a, this.number(0))}`] : [];
    if (flags & DssFlag.M) {
      const dsn = read(flags & DssFlag.m, this.stackNumber(0));
      words.push(`dsn=${dsn} ssn=${dss.readUInt32BE(at)} len=${dss.readUInt16BE(at + 4)}`);
    }
    return [...words, ...(flags & DssFlag.F ? ['DATA_FIN'] : [])].join(' ');
  }

  heard(peer = this.first) {
    return peer.take().map((packet) => this.describe(packet));
  }

  read() {
    return this.stream.read().toString('latin1');
  }

  write(size: number, ms = 0) {
    assert.equal(this.stream.write(Buffer.alloc(size, 'x')), size);
    this.bench.wait(ms);
    return this;
  }

  hmac(...message: Buffer[]) {
    return this.keyed([this.key, this.stackKey], message);
  }

  stackHmac(...message: Buffer[]) {
    return this.keyed([this.stackKey, this.key], message);
  }

  addAddress(id: number, address: string, port = 0) {
    const fields = [Buffer.of(id), addressOf(address), ...(port ? [be16(port)] : [])];
    if (this.version === 0) return mptcp(ADD_ADDR, address.includes(':') ? 6 : 4, ...fields);
    return mptcp(ADD_ADDR, 0, ...fields, this.hmac(Buffer.of(id), addressOf(address), be16(port)).subarray(-8));
  }

  /** Sends our SYN, and returns the answer. */
  sendSyn(fields: Fields = {}) {
    const options = [...SYN_OPTIONS, this.version === 0 ? this.capable(this.key) : this.capable()];
    const answer = this.first.send('SYN', { options, ...fields }).one();
    this.stackKey = answer.mptcp(CAPABLE)?.subarray(4, 12) ?? KEY;
    return answer;
  }

  sendThirdAck() {
    this.first.send('ACK', { options: [this.capable(this.key, this.stackKey)] });
    return this.adopt();
  }

  /** Takes the stream that the listener has handed over. */
  adopt() {
    this.stream = this.first.stream = this.bench.accepted.at(-1)!;
    return this;
  }

  listening(options: Partial<ListenOptions> = {}) {
    this.bench.listen(options);
    return this;
  }

  /** The stack listens, and the handshake is complete. */
  accepted(options: Partial<ListenOptions> = {}) {
    this.listening(options).sendSyn();
    this.bench.wait(RTT);
    this.sendThirdAck().first.take();
    return this;
  }

  /** Has the stack dial, and returns its SYN. */
  takeSyn(options: Partial<ConnectOptions> = {}) {
    this.paths = [this.first.wire.path()];
    const base = { path: this.paths[0], paths: () => this.paths, multipath: this.version as 0 | 1 };
    this.stream = this.first.dialled({ ...base, ...options }).stream;
    return this.first.one();
  }

  /** Answers the SYN, and returns the third ACK. */
  sendSynAck() {
    this.bench.wait(RTT);
    const [ack] = this.first.send('SYN,ACK', { options: [...SYN_OPTIONS, this.capable(this.key)] }).take();
    this.stackKey = ack!.mptcp(CAPABLE)?.subarray(4, 12) ?? KEY;
    return ack!;
  }

  /** The stack has dialled, and has had a Data ACK. */
  dialled(options: Partial<ConnectOptions> = {}) {
    this.takeSyn(options);
    this.sendSynAck();
    this.acknowledge(this.first, 1).take();
    return this;
  }

  /** One byte has gone each way, with its mapping and Data ACK. */
  proven() {
    this.write(1).first.take();
    this.bench.wait(RTT);
    this.sendData(this.first, { dsn: 1, data: 'a', ack: 2 }).take();
    assert.equal(this.read(), 'a');
    return this;
  }

  sendJoin({ id = 1, backup = false, token = this.token, ...options }: JoinOptions = {}) {
    const peer = new Peer(this.bench, { address: '198.51.100.2', port: 4100 + this.joins++, ...options });
    const join = mptcp(JOIN, Number(backup), Buffer.of(id), token, NONCE);
    return { peer, answer: peer.send('SYN', { options: [...SYN_OPTIONS, join] }).one() };
  }

  joinAck(answer: TcpPacket) {
    return mptcp(JOIN, 0, Buffer.of(0), this.hmac(NONCE, answer.mptcp(JOIN)!.subarray(12)).subarray(0, 20));
  }

  /** A further subflow, which we open. */
  joined(options: JoinOptions = {}) {
    const { peer, answer } = this.sendJoin(options);
    this.bench.wait(RTT);
    peer.send('ACK', { options: [this.joinAck(answer)] }).take();
    return peer;
  }

  /** Gives the stack a second path. The result is where its join arrives. */
  addPath(options: PeerOptions = {}) {
    const peer = new Peer(this.bench, { wire: new Wire('second'), ours: SECOND_ADDRESS, ...options });
    this.usePaths(...this.paths, peer.wire.path(peer.ours));
    return peer;
  }

  usePaths(...paths: Path[]) {
    this.paths = paths;
    this.bench.stack.pathsChanged();
  }

  joinSynAck(syn: TcpPacket, id = 0) {
    return mptcp(JOIN, 0, Buffer.of(id), this.hmac(NONCE, syn.mptcp(JOIN)!.subarray(8)).subarray(0, 8), NONCE);
  }

  /** Answers the stack's join, and acknowledges its third ACK. */
  answerJoin(peer: Peer, id = 0) {
    const syn = peer.one();
    this.bench.wait(RTT);
    peer.send('SYN,ACK', { options: [...SYN_OPTIONS, this.joinSynAck(syn, id)] }).take();
    return this.acknowledge(peer, 1);
  }

  private checksum(dsn: number, ssn: number, length: number, data: string) {
    return be16(checksum(this.number(dsn), be32(ssn), be16(length), be16(0), Buffer.from(data)));
  }

  private idsnOf(key: Buffer) {
    return this.digest(key).subarray(-8).readBigUInt64BE();
  }

  private digest(key: Buffer) {
    return createHash(this.version ? 'sha256' : 'sha1')
      .update(key)
      .digest();
  }

  private keyed(keys: Buffer[], message: Buffer[]) {
    return createHmac(this.version ? 'sha256' : 'sha1', Buffer.concat(keys))
      .update(Buffer.concat(message))
      .digest();
  }
}

interface JoinOptions extends PeerOptions {
  id?: number;
  backup?: boolean;
  token?: Buffer;
}
