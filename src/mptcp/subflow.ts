import type { CongestionGroup } from '../congestion/controller.ts';
import type { Endpoint } from '../packet/address.ts';
import { NO_BYTES } from '../packet/bytes.ts';
import type { Dss } from '../packet/dss.ts';
import type { IcmpError } from '../packet/icmp.ts';
import { type Capable, encodeMptcpOption, type JoinSyn, ResetReason } from '../packet/mptcp-option.ts';
import type { SegmentWriter } from '../packet/segment-writer.ts';
import type { Segment } from '../packet/segment.ts';
import type { KeyChain } from '../tcp/ao/keys.ts';
import type { Protection } from '../tcp/ao/protection.ts';
import type { TcpFailure, TcpSettings, Tuple } from '../tcp/environment.ts';
import type { Link, Path } from '../tcp/link.ts';
import type { MemoryAccount } from '../tcp/memory.ts';
import { NO_OPTIONS } from '../tcp/output.ts';
import type { Peer } from '../tcp/peer.ts';
import type { LivenessStatus, ReceiveStatus, RttStatus, SendStatus, TimeWaitRecord } from '../tcp/status.ts';
import type { Agreement } from '../tcp/syn-options.ts';
import { Tcb, type TcbOwner } from '../tcp/tcb.ts';
import type { Timer } from '../tcp/timer.ts';
import { type Screening, TcbEvent } from '../tcp/verdicts.ts';
import type { Environment } from './environment.ts';
import type { SubflowHistory } from './fallback.ts';
import type { Fault } from './fault.ts';
import { Join } from './handshake/join.ts';
import type { MpCapable } from './handshake/mp-capable.ts';
import type { ManagedSubflow } from './paths/path-manager.ts';
import type { DataReceiver } from './receive/data-receiver.ts';
import { type MappedStream, ReceivedMappings } from './receive/received-mappings.ts';
import type { DataSender } from './send/data-sender.ts';
import { type MappingsInFlight, Rank, type SendingSubflow } from './send/sending-subflow.ts';
import { type ControlBytes, SentMappings } from './send/sent-mappings.ts';
import type { SubflowStats } from './stream.ts';

export const MAX_SUBFLOWS = 8;
/** A join that takes longer is given up, and tried again by the path manager. */
const JOIN_TIMEOUT_MS = 4000;

/** The bits of `Subflow.takeEvents`. `withdrawn`: the peer has removed the address at its end. */
export const SubflowEvent = { ...TcbEvent, withdrawn: 1 << 16 } as const;

/** Where the stack takes a subflow's packets, and the subflow its timers. Nothing else leads back to the owner. */
export interface SubflowOwner {
  handleSegment(subflow: Subflow, segment: Segment): void;
  handleIcmp(subflow: Subflow, error: IcmpError): void;
  onSubflowTimer(): void;
  /** The subflow has been given its turn to send. */
  wake(): void;
}

/** What the subflows of one connection share. They fill the receiver, and only read the rest. */
export interface SubflowContext {
  readonly env: Environment;
  readonly settings: TcpSettings;
  readonly memory: MemoryAccount;
  readonly shortSequenceNumbers: boolean;
  readonly handshake: Pick<
    MpCapable,
    'multipath' | 'version' | 'checksums' | 'keyPairs' | 'rekeyed' | 'repeatsKeys' | 'ackOption'
  >;
  readonly sender: Pick<DataSender, 'buffer' | 'space'>;
  readonly receiver: DataReceiver;
}

export interface SubflowOrigin {
  /** Set if we dial. */
  readonly path?: Path;
  /** True if we join, the peer's option if it does, and absent on the first subflow. */
  readonly joining?: true | JoinSyn;
  /** From a SYN cookie. */
  readonly iss?: number;
  readonly ao?: Protection;
}

/** One TCP connection within a multipath one. It is all that the rest of MPTCP sees of TCP. */
export class Subflow implements TcbOwner, SendingSubflow, ManagedSubflow, SubflowHistory {
  readonly link: Link;
  readonly local: Endpoint;
  readonly remote: Endpoint;
  readonly path: Path | undefined;
  readonly isJoin: boolean;
  readonly openedAt: number;
  readonly rtt: RttStatus;
  readonly sending: SendStatus;
  readonly receiving: ReceiveStatus;
  readonly liveness: LivenessStatus;
  private readonly tcb: Tcb;
  private readonly receivedMappings: ReceivedMappings;
  private readonly sentMappings: SentMappings;
  private join: Join | undefined;
  private joinTimer: Timer | undefined;
  private peerId = 0;
  private peerBackup = false;
  /** What the peer has been told of our own wish. */
  private announcedBackup = false;
  private sendsEarly = false;
  private addressRemoved = false;
  private closedByPeer = false;
  private inQuarantine = false;
  private lastWasBare = false;
  private proven = false;
  private interfered = false;
  private peerReset: { readonly reason: number; readonly transient: boolean } | undefined;
  private events = 0;

  constructor(
    readonly owner: SubflowOwner,
    private readonly context: SubflowContext,
    tuple: Tuple,
    readonly localId: number,
    { path, joining, iss, ao }: SubflowOrigin,
  ) {
    const { env, handshake, sender, receiver, settings, memory } = context;
    ({ link: this.link, local: this.local, remote: this.remote } = tuple);
    this.path = path;
    this.isJoin = joining !== undefined;
    this.openedAt = env.now;
    const own = joining ? { ...settings, manualSynRetransmit: false, connectTimeoutMs: JOIN_TIMEOUT_MS } : settings;
    this.tcb = new Tcb(env, this, tuple, own, { active: path !== undefined, iss, ao, memory });
    ({ rtt: this.rtt, sending: this.sending, receiving: this.receiving, liveness: this.liveness } = this.tcb);
    this.receivedMappings = new ReceivedMappings(env, memory, handshake, receiver, this.receiving);
    this.sentMappings = new SentMappings(handshake, sender, receiver, context.shortSequenceNumbers);
    if (joining === true) {
      this.announcedBackup = path?.backup === true;
      this.join = new Join(env, handshake);
    } else if (joining) {
      ({ id: this.peerId, backup: this.peerBackup } = joining);
      this.join = new Join(env, handshake, joining);
    }
  }

  /** TCP's handshake has been completed. */
  get synchronized(): boolean {
    return this.tcb.synchronized;
  }

  /** We have the peer's SYN, and have not answered it yet. */
  get held(): boolean {
    return this.tcb.held;
  }

  get joining(): boolean {
    return this.join !== undefined;
  }

  get established(): boolean {
    return this.tcb.synchronized && !this.tcb.ended && !this.join;
  }

  get working(): boolean {
    return this.established && !this.liveness.stalled && this.sending.finAt === Infinity && !this.inQuarantine;
  }

  get ended(): boolean {
    return this.tcb.ended;
  }

  get failure(): TcpFailure | undefined {
    return this.tcb.failure;
  }

  get peer(): Peer {
    return this.tcb.peer;
  }

  get remoteId(): number {
    return this.peerId;
  }

  get backup(): boolean {
    return this.peerBackup || this.path?.backup === true;
  }

  get withdrawn(): boolean {
    return this.addressRemoved || this.closedByPeer || this.inQuarantine;
  }

  /** It carries no new data of ours, and the peer's bytes and FIN stay on hold until a fallback or a reset. */
  get quarantined(): boolean {
    return this.inQuarantine && !this.tcb.ended;
  }

  /** It has bytes that it has not passed on. */
  get holding(): boolean {
    return this.receivedMappings.heldBytes > 0;
  }

  get meddled(): boolean {
    return this.interfered;
  }

  /** From the peer's MP_TCPRST. */
  get resetReason(): number | undefined {
    return this.peerReset?.reason;
  }

  get refusedForGood(): boolean {
    return this.peerReset?.reason === ResetReason.prohibited && !this.peerReset.transient;
  }

  /** The last segment had no MPTCP option. */
  get heardBare(): boolean {
    return this.lastWasBare;
  }

  get rank(): number {
    if (!this.tcb.synchronized) return this.sendsEarly ? Rank.regular : Rank.unusable;
    if (!this.context.handshake.multipath) return Rank.regular;
    if (!this.working) return Rank.unusable;
    if (this.withdrawn) return Rank.withdrawn;
    if (this.path?.suspect || this.tcb.peer.silent) return Rank.suspect;
    return this.backup ? Rank.backup : Rank.regular;
  }

  get inFlight(): MappingsInFlight {
    return this.sentMappings;
  }

  get carriesControl(): boolean {
    return this.sentMappings.carriesControl;
  }

  get mtuProbeDue(): number {
    return this.tcb.mtuProbeDue;
  }

  get synAttempts(): number {
    return this.tcb.synAttempts;
  }

  get bytesIn(): number {
    return this.tcb.stats.bytesIn;
  }

  get aoKeys(): KeyChain | undefined {
    return this.tcb.aoKeys;
  }

  /** So many connections are being opened to its peer that nearly all must be short. */
  get inSurge(): boolean {
    return this.tcb.peer.inSurge(this.context.env.now);
  }

  get intact(): boolean {
    return !this.tcb.ended && !this.closedByPeer;
  }

  get sentInOrder(): boolean {
    return this.sentMappings.inOrder;
  }

  get receivedInOrder(): boolean {
    return this.receivedMappings.inOrder;
  }

  get holdsUnmapped(): boolean {
    return this.receivedMappings.holdsUnmapped;
  }

  get dataAckSeen(): boolean {
    return this.proven;
  }

  stats(trusted: boolean): SubflowStats {
    const { link, local, remote, rtt, receiving, sending } = this;
    const { stats } = this.tcb;
    const { segmentSize } = sending;
    let state: SubflowStats['state'] = this.backup ? 'backup' : 'active';
    if (!this.established) state = 'connecting';
    else if (this.liveness.stalled) state = 'stalled';
    else if (this.withdrawn || (this.context.handshake.multipath && sending.finAt < Infinity)) state = 'closing';
    // A subflow that mostly receives has few samples of its own.
    const rttMs = stats.bytesIn > 16 * (stats.bytesOut + segmentSize) && receiving.rtt ? receiving.rtt : rtt.smoothed;
    const window = this.synchronized ? Math.round(sending.congestion.window) : 0;
    return { link, local, remote, state, trusted, rttMs, window, segmentSize, ...stats };
  }

  /** The `SubflowEvent` bits that have been raised since the last call. */
  takeEvents(): number {
    const events = this.events | this.tcb.takeEvents();
    this.events = 0;
    return events;
  }

  // Opening

  acceptSyn(syn: Segment, dataLength = 0): void {
    this.receivedMappings.skipSynData(dataLength);
    this.tcb.acceptSyn(syn, dataLength);
  }

  acceptCookie(irs: number, agreed: Agreement, ack: Segment): void {
    this.tcb.acceptCookie(irs, agreed, ack);
  }

  /** Lets this much data follow our SYN+ACK before the handshake has proved the peer's address. */
  allowEarlyData(bytes: number): void {
    this.sendsEarly = true;
    this.tcb.allowEarlyData(bytes);
  }

  stopEarlyData(): void {
    this.sendsEarly = false;
  }

  /** Sends the first subflow's SYN or SYN+ACK. */
  sendSyn(options: Uint8Array, data?: Uint8Array): void {
    this.tcb.sendSyn(options, data);
  }

  sendJoinSyn(): void {
    this.tcb.sendSyn(this.join!.synOption(this.localId, this.announcedBackup));
  }

  /** Our SYN has been answered. Returns how much data the two SYNs have delivered. */
  countSynData(): { sent: number; received: number } {
    const [sent, received] = [this.sending.una - 1, this.receiving.next - 1];
    this.sentMappings.skipSynData(sent);
    this.receivedMappings.skipSynData(received);
    return { sent, received };
  }

  /** Checks the segment that completes a join's TCP handshake. The dialling end then repeats its third ACK. */
  authenticateJoin(segment: Segment): Fault | undefined {
    const { env } = this.context;
    const fault = this.join!.authenticate(segment);
    if (fault || this.join!.passive) return fault;
    ({ id: this.peerId, backup: this.peerBackup } = segment.find('joinSynAck')!);
    this.joinTimer = env.timer(this);
    this.joinTimer.arm(env.now + this.liveness.stallTimeout);
    return undefined;
  }

  completeJoin(): void {
    this.joinTimer?.dispose();
    this.join = this.joinTimer = undefined;
  }

  start(segment: Segment, congestion: CongestionGroup): void {
    this.tcb.start(segment, congestion);
  }

  // Receiving

  screen(segment: Segment): Screening {
    return this.tcb.screen(segment, this.acceptableWindow());
  }

  takeIcmp(error: IcmpError): void {
    this.tcb.handleIcmp(error);
  }

  windowOf(segment: Segment): number {
    return this.tcb.windowOf(segment);
  }

  noteOptions(segment: Segment): void {
    this.lastWasBare = !segment.hasMptcp;
  }

  /** Notes the segment's DSS mapping, which is the `control` stream's if that is given. */
  learnMapping(segment: Segment, control?: MappedStream): Fault | undefined {
    const offset = this.tcb.offsetOf(segment);
    return control
      ? this.receivedMappings.learnControl(segment, offset, control)
      : this.receivedMappings.learn(segment, offset);
  }

  learnFirstMapping(option: Capable): Fault | undefined {
    return this.receivedMappings.learnFirst(option);
  }

  isOutOfLine(dss: Dss): boolean {
    return this.receivedMappings.isOutOfLine(dss);
  }

  /** Until the path has proved itself, data must be acknowledged with a Data ACK (RFC 8684 section 3.7). */
  takeAck(segment: Segment): Fault | undefined {
    const progress = this.tcb.takeAck(segment);
    if (!progress || this.proven || !this.context.handshake.multipath || !this.sentMappings.list[0]) return undefined;
    this.proven = segment.dss.hasAck;
    return segment.hasMptcp ? undefined : 'options-missing';
  }

  /** Passes the segment's bytes to the stream. From the first fault on, which may be `known` already, they are held. */
  takeText(segment: Segment, known: Fault | undefined, mayFallBack: boolean): Fault | undefined {
    const { tcb, receivedMappings } = this;
    const { handshake, receiver } = this.context;
    let fault = known;
    let text = tcb.ended ? undefined : tcb.takeText(segment, this.acceptableWindow());
    if (text?.block) {
      const { block, offset, start, end } = text;
      if (handshake.multipath && !mayFallBack)
        receivedMappings.placeEarly(tcb.earlyBytes, block, offset, offset + end - start);
      text = undefined;
    }
    for (; text; text = tcb.nextText()) {
      const { offset, bytes, start, end } = text;
      if (!handshake.multipath) receiver.insertPlain(offset - 1, bytes, start, end);
      else if (fault || this.inQuarantine) receivedMappings.hold(offset, bytes, start, end);
      else
        fault = receivedMappings.place(
          offset,
          bytes,
          start,
          end,
          mayFallBack && receivedMappings.inOrder && !receiver.droppedData,
        );
    }
    if (receivedMappings.takeFinHeard()) tcb.requestAck();
    return fault;
  }

  /** True once, when the peer's FIN has been reached. */
  takeFin(): boolean {
    return !this.tcb.ended && !this.inQuarantine && this.tcb.takeFin();
  }

  /** Forgets the mappings that the peer has acknowledged here. */
  releaseAcknowledged(): void {
    this.sentMappings.release(this.sending.una);
  }

  /** For a reset that has ended the subflow. */
  readResetReason(segment: Segment): void {
    this.peerReset = segment.find('reset');
  }

  /** Returns whether that is news. */
  setPeerBackup(backup: boolean): boolean {
    const changed = backup !== this.peerBackup;
    this.peerBackup = backup;
    return changed;
  }

  /** True once each time that the path becomes a backup, or stops being one. */
  takePriorityChange(): boolean {
    if ((this.path?.backup === true) === this.announcedBackup || !this.established) return false;
    this.announcedBackup = !this.announcedBackup;
    return true;
  }

  withdraw(): void {
    this.addressRemoved = true;
    this.events |= SubflowEvent.withdrawn;
  }

  /** Returns whether that is news. */
  markMeddled(): boolean {
    const news = !this.interfered;
    this.interfered = true;
    return news;
  }

  quarantine(): void {
    this.inQuarantine = true;
  }

  onFallback(): void {
    this.inQuarantine = false;
    this.sentMappings.onFallback();
    this.receivedMappings.onFallback();
  }

  // Sending

  allowance(): number {
    return this.tcb.allowance();
  }

  sendData(data: number, length: number): void {
    const { repeatsKeys, version } = this.context.handshake;
    this.sentMappings.add(this.sending.next, data, length, repeatsKeys && version === 1 && !this.isJoin);
    this.tcb.send(length);
  }

  sendControl(control: ControlBytes): void {
    this.sentMappings.addControl(this.sending.next, control);
    this.tcb.send(control.bytes.length);
  }

  sendDataFin(data: number): void {
    if (!this.synchronized) return;
    if (this.context.handshake.repeatsKeys) this.sendAck();
    this.sendAckWith((writer) => this.sentMappings.writeDataFin(writer, data, this.aoKeys !== undefined));
  }

  /** Retransmits what is lost. */
  repair(): void {
    this.tcb.repair();
  }

  /** `starved`: there is data, but the scheduler holds it back. */
  onIdle(starved: boolean): void {
    this.tcb.onIdle(starved);
  }

  /** Has the next `flush` send an acknowledgment. */
  requestAck(): void {
    this.tcb.requestAck();
  }

  flush(): void {
    this.tcb.flush();
  }

  sendAck(): void {
    this.tcb.sendAck();
  }

  /** An acknowledgment with this in place of its usual MPTCP option. */
  sendAckWith(writeAckOptions: (writer: SegmentWriter) => void): void {
    this.tcb.sendAckWith({ writeAckOptions });
  }

  /** An acknowledgment with its MPTCP option, and then a segment without: to see whether only the second arrives. */
  sendOptionTest(second: 'probe' | 'ack'): void {
    this.tcb.sendAck();
    if (second === 'probe') this.tcb.sendProbe(NO_OPTIONS);
    else this.tcb.sendAckWith(NO_OPTIONS);
  }

  sendOptions(options: Uint8Array): void {
    this.tcb.sendOptions(options);
  }

  /** Draws an acknowledgment, and keeps asking until one comes. */
  probe(garbageOctet?: number): void {
    if (!this.tcb.ended) this.tcb.probe(garbageOctet);
  }

  sendGarbage(octet: number): void {
    this.tcb.sendGarbage(octet);
  }

  challenge(): void {
    this.tcb.challenge();
  }

  // Closing. An ended subflow stays in its owner's list until the owner comes to remove it.

  shutdown(): void {
    this.tcb.shutdown();
  }

  /** The peer has closed its side in the middle of the stream, so we close ours. */
  followPeerClose(): void {
    this.closedByPeer = true;
    this.tcb.shutdown();
  }

  /** Version 0 has no MP_TCPRST. */
  reset(reason: number, extra = NO_BYTES): void {
    const transient = reason !== ResetReason.middlebox && reason !== ResetReason.protocolError;
    const { version } = this.context.handshake;
    const option = version === 1 ? encodeMptcpOption({ type: 'reset', transient, reason }) : NO_BYTES;
    this.tcb.abort(Buffer.concat([extra, option]));
  }

  resetForChecksum(): void {
    this.reset(ResetReason.middlebox, encodeMptcpOption({ type: 'fail', dsn: this.receivedMappings.failedDsn }));
  }

  /** Resets it with MP_FASTCLOSE, if there is a key to prove that with (RFC 8684 section 3.5, option R). */
  abort(closeProof?: Uint8Array): void {
    const option = closeProof && encodeMptcpOption({ type: 'fastClose', key: closeProof });
    if (this.context.handshake.version === 1) return this.tcb.abort(option);
    // Version 0 knows the option only on an acknowledgment.
    if (option && this.established) this.tcb.sendOptions(option);
    this.tcb.abort();
  }

  /** Ends it without a word to the peer. */
  discard(): void {
    this.tcb.discard();
  }

  /** Frees what an ended subflow holds. Returns what the stack has to keep, if it is in TIME-WAIT. */
  dispose(): TimeWaitRecord | undefined {
    this.joinTimer?.dispose();
    this.receivedMappings.close();
    this.sentMappings.release(Infinity);
    return this.tcb.timeWaitRecord();
  }

  // What the timers and the control block call

  /** A join's third ACK has had no answer. */
  onTimer(): void {
    const waitMs = this.join!.onTimeout(this.liveness.stallTimeout);
    if (waitMs === undefined) {
      this.reset(ResetReason.unspecified);
      return this.owner.onSubflowTimer();
    }
    this.tcb.sendAck();
    this.joinTimer!.arm(this.context.env.now + waitMs);
  }

  onTurn(): void {
    this.owner.wake();
  }

  onTcbTimer(): void {
    this.owner.onSubflowTimer();
  }

  get dataOptionBytes(): number {
    return this.sentMappings.optionBytes(this.sending.una);
  }

  advertiseWindow(): number {
    const window = this.context.receiver.advertise();
    return this.inQuarantine ? Math.max(0, window - this.receivedMappings.heldBytes) : window;
  }

  boundaryAfter(offset: number): number {
    return this.sentMappings.at(offset).end;
  }

  writeAckOptions(writer: SegmentWriter): void {
    const { handshake } = this.context;
    if (!handshake.multipath || !this.tcb.synchronized) return;
    if (this.join) writer.put(this.join.ackOption());
    else if (handshake.repeatsKeys && !this.isJoin) writer.put(handshake.ackOption());
    else this.sentMappings.writeDataAck(writer);
  }

  writeData(writer: SegmentWriter, start: number, end: number): void {
    this.sentMappings.writeOption(writer, start, this.liveness.stalled, this.aoKeys !== undefined);
    writer.endOptions();
    this.sentMappings.writePayload(writer, start, end);
  }

  /** A multipath subflow also takes what lies outside the shared window: copies of data that came by another way. */
  private acceptableWindow(): number {
    const { handshake, receiver } = this.context;
    if (this.inQuarantine) return Math.max(0, receiver.span - this.receivedMappings.heldBytes);
    return handshake.multipath ? receiver.span : receiver.window;
  }
}
