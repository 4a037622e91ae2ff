import type { CongestionController, SubflowStart } from '../congestion/controller.ts';
import { NO_BYTES } from '../packet/bytes.ts';
import { encodeMptcpOption, type JoinSyn, ResetReason } from '../packet/mptcp-option.ts';
import type { SegmentWriter } from '../packet/segment-writer.ts';
import type { Segment } from '../packet/segment.ts';
import type { TcbOwner, TcpFailure, TcpSettings, Tuple } from '../tcp/environment.ts';
import type { Path } from '../tcp/link.ts';
import type { PagedBuffer } from '../tcp/paged-buffer.ts';
import type { Range } from '../tcp/range-set.ts';
import { Tcb } from '../tcp/tcb.ts';
import type { Connection } from './connection.ts';
import { Inbound } from './receive/received-mappings.ts';
import { readOptions, readResetOptions } from './receive/incoming-options.ts';
import { Join } from './handshake/join.ts';
import { Outbound } from './send/sent-mappings.ts';
import type { Interference, SubflowStats } from './stream.ts';

export const MAX_SUBFLOWS = 8;
/** A join that takes longer is given up, and tried again by the path manager. */
const JOIN_TIMEOUT_MS = 4000;

export interface SubflowOrigin {
  /** Set if we dial. */
  readonly path?: Path;
  /** True if we join, the peer's option if it does, and absent on the first subflow. */
  readonly joining?: true | JoinSyn;
  /** From a SYN cookie. */
  readonly iss?: number;
}

function forJoin({ ecn, keepAliveMs, hopLimit, dscp, userTimeoutMs }: TcpSettings): TcpSettings {
  const connectTimeoutMs = JOIN_TIMEOUT_MS;
  return { ecn, keepAliveMs, hopLimit, dscp, manualSynRetransmit: false, connectTimeoutMs, userTimeoutMs };
}

/** One TCP connection within a multipath one: it gives TCP its payload and its MPTCP options. */
export class Subflow implements TcbOwner {
  readonly tcb: Tcb;
  readonly path: Path | undefined;
  readonly join: Join | undefined;
  readonly inbound: Inbound;
  readonly outbound = new Outbound(this);
  readonly openedAt: number;
  readonly localId: number;
  remoteId = 0;
  /** Data that went in the SYNs, which subflow sequence numbers in mappings do not count (RFC 8684 appendix B.3). */
  synBytesIn = 0;
  synBytesOut = 0;
  peerBackup = false;
  /** What the peer has been told of our own wish. */
  announcedBackup = false;
  /** The peer has removed its address, or closed its side. */
  withdrawn = false;
  /** The last segment had no MPTCP option. */
  heardBare = false;
  /** Data of ours has been acknowledged here together with a Data ACK. */
  proven = false;
  /** Why it ended: the network meddled; or the peer's MP_TCPRST, with its reason, and whether it said "for good". */
  meddled = false;
  resetReason: number | undefined;
  refusedForGood = false;
  /** For the redundant scheduler: the stream has been sent here up to this offset. */
  copiedUpTo = 0;
  private ackOptions: ((writer: SegmentWriter) => void) | undefined;

  constructor(
    readonly connection: Connection,
    tuple: Tuple,
    { path, joining, iss }: SubflowOrigin,
  ) {
    const { env, addresses, tcpSettings } = connection;
    const settings = joining ? forJoin(tcpSettings) : tcpSettings;
    this.path = path;
    this.openedAt = env.now;
    this.inbound = new Inbound(this);
    this.tcb = new Tcb(env, this, tuple, settings, path !== undefined, iss);
    if (joining) this.tcb.ao = connection.first.tcb.ao?.extendTo(this.tcb);
    else addresses.setFirst(path ?? tuple.local);
    this.localId = addresses.idOf(path ?? tuple.local);
    if (joining === true) {
      this.announcedBackup = path?.backup === true;
      this.join = new Join(this);
    } else if (joining) {
      this.remoteId = joining.id;
      this.peerBackup = joining.backup;
      this.join = new Join(this, joining);
    }
    connection.subflows = connection.subflows.concat(this);
  }

  /** Both handshakes, TCP's and MPTCP's, are complete. */
  get established(): boolean {
    return this.tcb.synchronized && !this.tcb.ended && this.join?.done !== false;
  }

  get working(): boolean {
    return this.established && !this.tcb.liveness.stalled && this.tcb.sender.finAt === Infinity;
  }

  get backup(): boolean {
    return this.peerBackup || this.path?.backup === true;
  }

  /** Data goes only to the subflows of the lowest rank that any has; Infinity carries none. */
  get rank(): number {
    const { tcb, connection } = this;
    if (!tcb.synchronized) return connection.state === 'connecting' && !this.join && !connection.active ? 0 : Infinity;
    if (!connection.multipath) return 0;
    if (!this.working) return Infinity;
    if (this.withdrawn) return 3;
    return this.path?.suspect || tcb.peer.silent ? 2 : Number(this.backup);
  }

  get dataOptionBytes(): number {
    const { multipath, opening, fallback } = this.connection;
    if (!multipath && fallback.infiniteMappingAt < this.tcb.sender.una) return 0;
    return opening.checksums ? 28 : 26;
  }

  /** How many bytes it can send now, in one burst. */
  allowance(): number {
    const { sender } = this.tcb;
    return Math.min(sender.allowance(), sender.windowRoom);
  }

  sendDataFin(): void {
    if (!this.tcb.synchronized) return;
    if (this.connection.opening.repeating) this.tcb.output.sendAck();
    this.sendAckWith((writer) => this.outbound.writeDataFin(writer, this.connection.sender.written));
  }

  sendBareProbe(): void {
    this.ackOptions = (): void => {};
    this.tcb.output.sendProbe();
    this.ackOptions = undefined;
  }

  /** An acknowledgment with this in place of its usual MPTCP option. */
  sendAckWith(options: (writer: SegmentWriter) => void): void {
    const { receiver, output } = this.tcb;
    const { ackDue } = receiver;
    this.ackOptions = options;
    output.sendAck();
    this.ackOptions = undefined;
    // It had no room for SACKs, and perhaps no Data ACK.
    receiver.ackDue = ackDue;
  }

  /** Tells the peer if the path has become a backup, or has stopped being one (RFC 8684 section 3.3.8). */
  announcePriority(): void {
    const backup = this.path?.backup === true;
    if (backup === this.announcedBackup || !this.established) return;
    this.announcedBackup = backup;
    const reliably = encodeMptcpOption({ type: 'priority', backup, id: this.localId });
    const option = encodeMptcpOption({ type: 'priority', backup });
    this.connection.signals.send(`priority ${this.localId} ${this.tcb.local.port}`, option, {
      subflow: this,
      reliably,
    });
  }

  onWithdrawn(): void {
    this.withdrawn = true;
    this.connection.sender.reinjectFrom(this);
    if (this.tcb.liveness.stalled) return this.reset(ResetReason.unspecified);
    this.tcb.liveness.probe();
    this.connection.paths?.review();
  }

  /** Version 0 has no MP_TCPRST. */
  reset(reason: number, extra = NO_BYTES): void {
    const transient = reason !== ResetReason.middlebox && reason !== ResetReason.protocolError;
    const option =
      this.connection.opening.version === 1 ? encodeMptcpOption({ type: 'reset', transient, reason }) : NO_BYTES;
    this.tcb.abort(Buffer.concat([extra, option]));
  }

  resetAsMeddled(cause: Interference, extra?: Uint8Array): void {
    this.onMeddled(cause);
    this.reset(ResetReason.middlebox, extra);
  }

  onMeddled(cause: Interference): void {
    if (!this.meddled) this.connection.report(cause, this);
    this.meddled = true;
  }

  stats(): SubflowStats {
    const { link, local, remote, rtt, receiver, sender, liveness, stats } = this.tcb;
    let state: SubflowStats['state'] = this.backup ? 'backup' : 'active';
    if (!this.established) state = 'connecting';
    else if (liveness.stalled) state = 'stalled';
    else if (this.withdrawn || (this.connection.multipath && sender.finAt < Infinity)) state = 'closing';
    // A subflow that mostly receives has few samples of its own.
    const rttMs =
      stats.bytesIn > 16 * (stats.bytesOut + sender.segmentSize) && receiver.rtt ? receiver.rtt : rtt.smoothed;
    const window = this.tcb.synchronized ? Math.round(sender.congestion.window) : 0;
    const trusted = this.connection.extensions?.trust?.trusts(this) === true;
    return { link, local, remote, state, trusted, rttMs, window, segmentSize: sender.segmentSize, ...stats };
  }

  synData(attempt: number): Uint8Array {
    return this.join ? NO_BYTES : this.connection.firstSyn!.prepare(attempt);
  }

  writeSynOptions(writer: SegmentWriter): void {
    const { connection, join, tcb } = this;
    if (join) return writer.put(join.synOption());
    // A simultaneous open has no listener to choose the terms, so it is plain TCP.
    if (connection.active && connection.multipath && tcb.state === 'syn-received')
      connection.fallback.enter('fallbackNotOffered');
    if (connection.multipath) writer.put(connection.opening.synOption());
    writer.put(connection.firstSyn?.fastOpenOption() ?? connection.synAckExtra);
  }

  onEstablished(segment: Segment): void {
    if (this.join) this.join.onEstablished(segment);
    else this.connection.onEstablished(segment);
  }

  onRepeat(segment: Segment): void {
    const { connection } = this;
    if (this.join) return;
    if (this.tcb.handshake.held) connection.events.synRepeated = true;
    if (connection.multipath) connection.fallback.onRepeat(segment);
  }

  inspect(segment: Segment, offset: number): boolean {
    if (this.join?.done === false) this.join.complete();
    return readOptions(this, segment, offset);
  }

  inspectReset(segment: Segment, exact: boolean): void {
    readResetOptions(this, segment, exact);
  }

  onAcknowledged(segment: Segment): void {
    const { connection } = this;
    // Before the mappings go: if this resets the subflow, they say what must be sent by another.
    if (connection.multipath && this.outbound.mappings[0]) connection.fallback.onDataAcknowledged(this, segment);
    this.outbound.release(this.tcb.sender.una);
    if (!connection.multipath) connection.sender.onPlainAck(this);
  }

  onData(offset: number, bytes: Uint8Array, start: number, end: number): void {
    this.inbound.onData(offset, bytes, start, end);
    if (this.connection.multipath) this.connection.paths?.onData(this);
  }

  onEarlyData(bytes: PagedBuffer, block: Readonly<Range>, from: number, to: number): void {
    this.inbound.onEarlyData(bytes, block, from, to);
  }

  onFin(): void {
    const { connection, tcb } = this;
    const { receiver } = connection;
    if (!connection.multipath) return receiver.onFin(receiver.next, this);
    // Some stacks send their FINs along with the DATA_FIN, and still expect our data here.
    if (receiver.finished) return;
    this.withdrawn = true;
    connection.fallback.forbid();
    connection.sender.reinjectFrom(this);
    tcb.shutdown();
    connection.onSubflowChange();
  }

  onLivenessChange(): void {
    const { connection } = this;
    if (!this.tcb.liveness.stalled) connection.sender.cancelReinjection(this);
    else if (this.withdrawn) return this.reset(ResetReason.unspecified);
    else connection.onStall(this);
    connection.onSubflowChange();
  }

  onBlackHole(): void {
    this.connection.report('mtuBlackHole', this);
  }

  onClosed(failure: TcpFailure | undefined): void {
    const { connection } = this;
    connection.subflows = connection.subflows.filter((subflow) => subflow !== this);
    this.join?.close();
    this.inbound.close();
    if (connection.multipath) connection.sender.reinjectFrom(this);
    this.outbound.release(Infinity);
    connection.onSubflowClosed(this, failure);
  }

  wake(): void {
    this.connection.wake();
  }

  advertiseWindow(): number {
    return this.connection.receiver.advertise();
  }

  /** A multipath subflow also takes what lies outside the shared window: copies of data that came by another way. */
  acceptableWindow(): number {
    const { multipath, receiver } = this.connection;
    return multipath ? receiver.span : receiver.window;
  }

  boundaryAfter(offset: number): number {
    return this.outbound.at(offset).end;
  }

  writeAckOptions(writer: SegmentWriter): void {
    const { multipath, opening } = this.connection;
    if (!multipath || !this.tcb.synchronized) return;
    if (this.ackOptions) this.ackOptions(writer);
    else if (this.join?.done === false) writer.put(this.join.ackOption());
    else if (opening.repeating && !this.join) writer.put(opening.ackOption());
    else this.outbound.writeDataAck(writer);
  }

  writeData(writer: SegmentWriter, start: number, end: number): void {
    this.outbound.writeData(writer, start, end);
  }

  createCongestion(start: SubflowStart): CongestionController {
    return this.connection.congestion.add(start);
  }
}
