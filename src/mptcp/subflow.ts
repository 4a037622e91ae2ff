import { NO_BYTES } from '../packet/bytes.ts';
import { encodeMptcpOption, type JoinSyn, ResetReason } from '../packet/mptcp-option.ts';
import type { SegmentWriter } from '../packet/segment-writer.ts';
import { type Segment, SYN } from '../packet/segment.ts';
import type { Protection } from '../tcp/ao/protection.ts';
import type { TcpSettings, Tuple } from '../tcp/environment.ts';
import type { Link, Path } from '../tcp/link.ts';
import { NO_OPTIONS } from '../tcp/output.ts';
import { Tcb, type TcbOwner } from '../tcp/tcb.ts';
import { type Screening, TcbEvent } from '../tcp/verdicts.ts';
import type { Endpoint } from '../packet/address.ts';
import type { IcmpError } from '../packet/icmp.ts';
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
  readonly ao?: Protection;
}

function forJoin({ ecn, keepAliveMs, hopLimit, dscp, userTimeoutMs }: TcpSettings): TcpSettings {
  const connectTimeoutMs = JOIN_TIMEOUT_MS;
  return { ecn, keepAliveMs, hopLimit, dscp, manualSynRetransmit: false, connectTimeoutMs, userTimeoutMs };
}

/** One TCP connection within a multipath one: it gives TCP its payload and its MPTCP options. */
export class Subflow implements TcbOwner {
  readonly link: Link;
  readonly local: Endpoint;
  readonly remote: Endpoint;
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
  private closed = false;

  constructor(
    readonly connection: Connection,
    tuple: Tuple,
    { path, joining, iss, ao }: SubflowOrigin,
  ) {
    const { env, addresses, tcpSettings } = connection;
    const settings = joining ? forJoin(tcpSettings) : tcpSettings;
    this.path = path;
    this.openedAt = env.now;
    this.inbound = new Inbound(this);
    this.tcb = new Tcb(env, this, tuple, settings, { active: path !== undefined, iss, ao });
    ({ link: this.link, local: this.local, remote: this.remote } = tuple);
    env.attach(this);
    if (!joining) addresses.setFirst(path ?? tuple.local);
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
    return this.established && !this.tcb.liveness.stalled && this.tcb.sending.finAt === Infinity;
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
    if (!multipath && fallback.infiniteMappingAt < this.tcb.sending.una) return 0;
    return opening.checksums ? 28 : 26;
  }

  /** How many bytes it can send now, in one burst. */
  allowance(): number {
    return this.tcb.allowance();
  }

  sendDataFin(): void {
    if (!this.tcb.synchronized) return;
    if (this.connection.opening.repeating) this.tcb.sendAck();
    this.sendAckWith((writer) => this.outbound.writeDataFin(writer, this.connection.sender.written));
  }

  sendBareProbe(): void {
    this.tcb.sendProbe(NO_OPTIONS);
  }

  /** An acknowledgment with this in place of its usual MPTCP option. */
  sendAckWith(writeAckOptions: (writer: SegmentWriter) => void): void {
    this.tcb.sendAckWith({ writeAckOptions });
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
    this.tcb.probe();
    this.connection.paths?.review();
  }

  /** Version 0 has no MP_TCPRST. */
  reset(reason: number, extra = NO_BYTES): void {
    const transient = reason !== ResetReason.middlebox && reason !== ResetReason.protocolError;
    const option =
      this.connection.opening.version === 1 ? encodeMptcpOption({ type: 'reset', transient, reason }) : NO_BYTES;
    this.abort(Buffer.concat([extra, option]));
  }

  abort(options?: Uint8Array): void {
    this.tcb.abort(options);
    this.settle();
  }

  discard(): void {
    this.tcb.discard();
    this.settle();
  }

  ackSoon(): void {
    this.tcb.requestAck();
    this.connection.wake();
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
    const { link, local, remote, rtt, receiving: receiver, sending: sender, liveness, stats } = this.tcb;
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

  sendSyn(): void {
    const { connection, join, tcb } = this;
    if (join) return tcb.sendSyn(join.synOption());
    const data = connection.firstSyn?.prepare(tcb.synAttempts);
    const capable = connection.multipath ? connection.opening.synOption() : NO_BYTES;
    tcb.sendSyn(Buffer.concat([capable, connection.firstSyn?.fastOpenOption() ?? connection.synAckExtra]), data);
  }

  handleSegment(segment: Segment): void {
    const screening = this.tcb.screen(segment, this.acceptableWindow());
    if (screening === 'forged') return;
    this.connection.wake();
    if (this.admit(segment, screening)) this.take(segment);
    this.settle();
  }

  handleIcmp(error: IcmpError): void {
    this.tcb.handleIcmp(error);
    this.settle();
  }

  onTcbTimer(): void {
    this.settle();
  }

  /** Returns whether the segment's acknowledgment and data are to be taken. */
  private admit(segment: Segment, screening: Screening): boolean {
    const { connection, tcb } = this;
    switch (screening) {
      case 'established':
        if (this.join) this.join.onEstablished(segment);
        else connection.onEstablished(segment);
        if (!tcb.ended) tcb.start(segment, connection.congestion);
        return !tcb.ended && !(segment.flags & SYN);
      case 'crossed-syn':
        // A simultaneous open has no listener to choose the terms, so it is plain TCP.
        if (!this.join && connection.multipath) connection.fallback.enter('fallbackNotOffered');
        this.sendSyn();
        break;
      case 'repeated-syn':
        this.onRepeat(segment);
        if (!tcb.held && !tcb.ended) this.sendSyn();
        break;
      case 'repeated-syn-ack':
        this.onRepeat(segment);
        if (!tcb.ended) tcb.challenge();
        break;
      case 'repeated-data':
        this.onRepeat(segment);
        break;
      case 'reset':
        readResetOptions(this, segment, true);
        break;
      case 'doubtful-reset':
        readResetOptions(this, segment, false);
        if (!tcb.ended) tcb.challenge();
        break;
      default:
    }
    return screening === 'acceptable';
  }

  private take(segment: Segment): void {
    const { tcb } = this;
    if (this.join?.done === false) this.join.complete();
    if (!readOptions(this, segment, tcb.offsetOf(segment)) || tcb.ended) return;
    const progress = tcb.takeAck(segment);
    this.readEvents();
    if (progress) this.onAcknowledged(segment);
    if (tcb.ended) return;
    const text = tcb.takeText(segment, this.acceptableWindow());
    if (text?.block) {
      this.inbound.onEarlyData(tcb.earlyBytes, text.block, text.offset, text.offset + text.end - text.start);
    } else {
      for (let next = text; next; next = tcb.ended ? undefined : tcb.nextText())
        this.onData(next.offset, next.bytes, next.start, next.end);
    }
    if (!tcb.ended && tcb.takeFin()) this.onFin();
  }

  private readEvents(): void {
    const events = this.tcb.takeEvents();
    if (events & TcbEvent.blackHole) this.connection.report('mtuBlackHole', this);
    if (events & TcbEvent.sendable) this.connection.wake();
    if (events & TcbEvent.synDue) this.sendSyn();
    if (events & (TcbEvent.stalled | TcbEvent.recovered)) this.onLivenessChange();
  }

  private settle(): void {
    this.readEvents();
    if (!this.tcb.ended || this.closed) return;
    this.closed = true;
    this.connection.env.detach(this);
    this.onClosed();
  }

  onRepeat(segment: Segment): void {
    const { connection } = this;
    if (this.join) return;
    if (this.tcb.held) connection.events.synRepeated = true;
    if (connection.multipath) connection.fallback.onRepeat(segment);
  }

  onAcknowledged(segment: Segment): void {
    const { connection } = this;
    // Before the mappings go: if this resets the subflow, they say what must be sent by another.
    if (connection.multipath && this.outbound.mappings[0]) connection.fallback.onDataAcknowledged(this, segment);
    this.outbound.release(this.tcb.sending.una);
    if (!connection.multipath) connection.sender.onPlainAck(this);
  }

  onData(offset: number, bytes: Uint8Array, start: number, end: number): void {
    this.inbound.onData(offset, bytes, start, end);
    if (this.connection.multipath) this.connection.paths?.onData(this);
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

  onClosed(): void {
    const { connection } = this;
    connection.subflows = connection.subflows.filter((subflow) => subflow !== this);
    this.join?.close();
    this.inbound.close();
    if (connection.multipath) connection.sender.reinjectFrom(this);
    this.outbound.release(Infinity);
    connection.onSubflowClosed(this, this.tcb.failure);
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
    if (this.join?.done === false) writer.put(this.join.ackOption());
    else if (opening.repeating && !this.join) writer.put(opening.ackOption());
    else this.outbound.writeDataAck(writer);
  }

  writeData(writer: SegmentWriter, start: number, end: number): void {
    this.outbound.writeData(writer, start, end);
  }
}
