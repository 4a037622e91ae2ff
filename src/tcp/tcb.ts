import type { CongestionGroup } from '../congestion/controller.ts';
import { type Endpoint, familyOf } from '../packet/address.ts';
import { NO_BYTES } from '../packet/bytes.ts';
import type { IcmpError } from '../packet/icmp.ts';
import { MAX_OPTION_BYTES, OptionLength } from '../packet/option-kind.ts';
import { ACK, FIN, RST, type Segment, SYN, URG } from '../packet/segment.ts';
import { isPlausibleAck, judgeReset, judgeSequence } from './acceptance.ts';
import type { KeyChain } from './ao/keys.ts';
import type { Protection } from './ao/protection.ts';
import type { TcpEnvironment, TcpFailure, TcpSettings, Tuple } from './environment.ts';
import { Handshake, MAX_SYN_DATA } from './handshake.ts';
import type { Link } from './link.ts';
import { Liveness } from './liveness.ts';
import type { MemoryAccount } from './memory.ts';
import { type AckOptions, Output, type SegmentSource } from './output.ts';
import type { Peer } from './peer.ts';
import { Receiver, type StoredBytes, type Text } from './receiver.ts';
import { sendResetFor } from './reset.ts';
import { RttEstimator } from './rtt.ts';
import { SegmentSizer } from './segment-sizer.ts';
import { Sender } from './sender.ts';
import { toOffset, toWire } from './sequence.ts';
import { TCP_TRANSITIONS, type TcpInput, type TcpState } from './state.ts';
import type { LivenessStatus, ReceiveStatus, RttStatus, SendStatus, TcpStats, TimeWaitRecord } from './status.ts';
import { type Agreement, agreeWith, offer, withoutScaling } from './syn-options.ts';
import type { Timer } from './timer.ts';
import { Timestamps } from './timestamps.ts';
import { type Screening, TcbEvent } from './verdicts.ts';

/** Each connection has its own limit on challenges, since a shared one is a side channel (RFC 5961 section 7). */
const CHALLENGE_INTERVAL_MS = 25;

export interface TcbOwner extends SegmentSource {
  /** A timer has left events, or has ended the connection. Called last, when the control block is at rest. */
  onTcbTimer(): void;
  /** Congestion control, which had refused, now has room. The owner should send what it can, then call `onIdle`. */
  onTurn(): void;
}

export interface TcbOrigin {
  /** We dial. Otherwise `acceptSyn` or `acceptCookie` must follow. */
  readonly active: boolean;
  /** From a SYN cookie. */
  readonly iss?: number;
  readonly ao?: Protection;
  readonly memory: MemoryAccount;
}

/**
 * One TCP connection's control block. It alone changes the state, runs the timer and passes values between its parts.
 *
 * The owner takes a segment through the steps of RFC 9293 section 3.10.7: `screen`, `takeAck`, `takeText`, `takeFin`.
 * Each step returns what it found and tells nobody, so the owner can stop, or abort, between any two.
 */
export class Tcb implements Tuple {
  readonly link: Link;
  readonly local: Endpoint;
  readonly remote: Endpoint;
  readonly peer: Peer;
  private state: TcpState;
  private handshakeDone = false;
  private endedBy: TcpFailure | undefined;
  /** The last ICMP error that did not end the connection. It explains a later timeout (RFC 9293 MUST-47). */
  private softError: TcpFailure | undefined;
  private events = 0;
  private challengedAt = -Infinity;
  /** Our offer, until the peer's SYN has come. */
  private agreed!: Agreement;
  private ao: Protection | undefined;
  private readonly iss: number;
  private readonly counts: TcpStats = {
    bytesIn: 0,
    bytesOut: 0,
    packetsIn: 0,
    packetsOut: 0,
    retransmissions: 0,
    gaps: 0,
  };
  private readonly estimator = new RttEstimator();
  private readonly timestamps: Timestamps;
  private readonly handshake: Handshake;
  private readonly sizer: SegmentSizer;
  private readonly sender: Sender;
  private readonly receiver: Receiver;
  private readonly monitor: Liveness;
  private readonly output: Output;
  private readonly timer: Timer;

  constructor(
    private readonly env: TcpEnvironment,
    private readonly owner: TcbOwner,
    tuple: Tuple,
    private readonly settings: TcpSettings,
    { active, iss = env.initialSequence(tuple), ao, memory }: TcbOrigin,
  ) {
    ({ link: this.link, local: this.local, remote: this.remote } = tuple);
    const family = familyOf(this.local.address);
    this.peer = env.peer(this.link, this.remote.address);
    this.state = active ? 'syn-sent' : 'syn-received';
    this.iss = iss;
    this.ao = ao;
    this.timestamps = new Timestamps(env.timestampOffset(tuple));
    this.handshake = new Handshake(env.now, active, settings);
    this.sizer = new SegmentSizer(family, this.link, this.peer.mtu, owner);
    this.receiver = new Receiver(memory);
    this.sender = new Sender(iss, this.estimator, this.sizer, this.peer, env.counters, owner);
    this.monitor = new Liveness(env.now, this.estimator, settings);
    this.output = new Output(env, tuple, settings, iss, owner, this.receiver, this.timestamps, this.counts);
    this.timer = env.timer(this);
    this.agree(offer(family, settings.ecn === true));
    const rtt = this.peer.recentRtt(env.now);
    if (rtt !== undefined) this.estimator.guess(rtt);
    this.rearm();
  }

  /** The handshake has been completed. */
  get synchronized(): boolean {
    return this.handshakeDone;
  }

  /** We have the peer's SYN, and have not answered it yet. */
  get held(): boolean {
    return !this.handshake.active && this.handshake.attempts === 0;
  }

  get synAttempts(): number {
    return this.handshake.attempts;
  }

  get ended(): boolean {
    return this.state === 'closed' || this.state === 'time-wait';
  }

  /** Why it ended, unless both ends closed it in order. */
  get failure(): TcpFailure | undefined {
    return this.endedBy;
  }

  /** Set while TCP-AO is offered or in use. */
  get aoKeys(): KeyChain | undefined {
    return this.ao?.keys;
  }

  get rtt(): RttStatus {
    return this.estimator;
  }

  get sending(): SendStatus {
    return this.sender;
  }

  get receiving(): ReceiveStatus {
    return this.receiver;
  }

  get liveness(): LivenessStatus {
    return this.monitor;
  }

  get stats(): Readonly<TcpStats> {
    return this.counts;
  }

  /** The bytes that wait behind a gap. */
  get earlyBytes(): StoredBytes {
    return this.receiver.earlyBytes;
  }

  /** The size of the MTU probe that `allowance` asks for, or zero. */
  get mtuProbeDue(): number {
    return this.sizer.probeDue(this.env.now);
  }

  /** Defined in the state TIME-WAIT. */
  timeWaitRecord(): TimeWaitRecord | undefined {
    if (this.state !== 'time-wait') return undefined;
    const { link, local, remote, timestamps } = this;
    const [sendNext, receiveNext] = [toWire(this.sender.next, this.iss), this.receiver.ackNumber];
    return { link, local, remote, sendNext, receiveNext, tsRecent: timestamps.recent, tsOffset: timestamps.offset };
  }

  /** The `TcbEvent` bits that have been raised since the last call. */
  takeEvents(): number {
    const { events } = this;
    this.events = 0;
    return events;
  }

  // Opening

  /** Reads the peer's SYN, of whose data the owner has taken `dataLength` bytes. `sendSyn` answers it. */
  acceptSyn(syn: Segment, dataLength = 0): void {
    this.readSyn(syn);
    this.receiver.skipSynData(dataLength);
    this.counts.bytesIn += dataLength;
  }

  /** Stands in for a SYN and a SYN+ACK of which only a cookie was kept. `ack` is the segment that returned it. */
  acceptCookie(irs: number, agreed: Agreement, ack: Segment): void {
    this.adoptPeerTerms(irs, agreed, ack, ack.window << agreed.sendScale);
    this.handshake.onSentStatelessly();
  }

  /** Lets this much data follow our SYN+ACK before the handshake has proved the peer's address. */
  allowEarlyData(bytes: number): void {
    this.sender.allowEarly(bytes);
  }

  /** Sends our SYN, or SYN+ACK, for the first time or again. Only a SYN takes data, as far as it fits. */
  sendSyn(options: Uint8Array, data = NO_BYTES): void {
    const { env, handshake } = this;
    const repeat = handshake.attempts > 0;
    const kind = this.state === 'syn-received' ? 'answer' : repeat ? 'repeat' : 'first';
    const mtu = this.peer.mtu.current(this.link.mtu);
    const dataLength = this.output.sendSyn(kind, options, data.subarray(0, MAX_SYN_DATA), mtu);
    if (repeat) env.counters.synRetransmissions++;
    handshake.onSent(env.now, dataLength, this.estimator.rto);
    this.rearm();
  }

  /** The owner agrees to the handshake that `segment` has completed. A SYN+ACK is answered with the third ACK. */
  start(segment: Segment, congestion: CongestionGroup): void {
    const { now } = this.env;
    // Many hosts may dial from one NAT's address, each over a path of its own. Their timestamp clocks tell them apart.
    const host = !this.handshake.active && segment.hasTimestamp ? (segment.tsValue - now) | 0 : undefined;
    this.sender.start(this.env, congestion, host);
    if (this.sender.outstanding) this.monitor.expectAnswer(now);
    if (segment.flags & SYN) {
      this.onHeard();
      this.sendAck();
    } else {
      this.rememberTimestamp(segment);
    }
    this.rearm();
  }

  // Receiving

  /** Checks a segment against the state and the receive window, and says what it is. */
  screen(segment: Segment, window: number): Screening {
    if (!this.authenticate(segment)) return 'forged';
    const { payloadLength, flags } = segment;
    this.counts.packetsIn += payloadLength > this.link.mtu ? Math.ceil(payloadLength / this.sizer.size) : 1;
    if (this.state === 'syn-sent') return this.screenInSynSent(segment);
    if (flags & RST) return this.screenReset(segment, window);
    if (flags & SYN) return this.screenLateSyn(segment);
    if (!(flags & ACK)) return 'dropped';
    return this.screenSequence(segment, window) ?? this.screenAck(segment);
  }

  /** Where the segment starts in the peer's sequence. */
  offsetOf(segment: Segment): number {
    return this.receiver.offsetOf(segment);
  }

  /** The segment's window in bytes. */
  windowOf(segment: Segment): number {
    return segment.window << this.agreed.sendScale;
  }

  /** Returns whether SND.UNA has moved. */
  takeAck(segment: Segment): boolean {
    const { sender } = this;
    const { now } = this.env;
    const { una } = sender;
    if (sender.onAck(now, segment, this.offsetOf(segment), this.timestamps.echoedAt(now, segment))) this.onProgress();
    this.noteBlackHole();
    this.softError = undefined;
    this.onHeard();
    this.rearm();
    if (sender.una > sender.finAt) this.transition('fin-acked');
    if (segment.flags & URG) this.env.counters.urgentSegments++;
    return sender.una > una;
  }

  /** Returns the segment's new bytes. They may have filled a gap, so call `nextText` until it has no more. */
  takeText(segment: Segment, window: number): Text | undefined {
    const { receiver } = this;
    const text = segment.length > 0 ? receiver.trim(segment, window) : undefined;
    if (!text) return undefined;
    const { now } = this.env;
    const length = text.end - text.start;
    this.counts.bytesIn += length;
    receiver.observe(now, segment, this.timestamps.echoedAt(now, segment));
    receiver.scheduleAck(now, length > this.sizer.size ? 2 : 1, this.estimator.smoothed);
    this.rearm();
    return text.offset === receiver.next ? receiver.advance(text) : this.storeEarly(text);
  }

  nextText(): Text | undefined {
    return this.receiver.read();
  }

  /** True once, when the peer's FIN has been reached. */
  takeFin(): boolean {
    if (!this.receiver.takeFin()) return false;
    // There is no later chance to acknowledge it.
    if (this.state === 'fin-wait-2') this.sendAck();
    this.transition('fin');
    return true;
  }

  /** Only an error that quotes a segment in flight is believed (RFC 5927 section 4.1). */
  handleIcmp(error: IcmpError): void {
    const { env, sender } = this;
    const seq = toOffset(error.seq, this.iss, sender.una);
    if (seq < (this.synchronized ? sender.una : 0) || seq > sender.next) return;
    env.counters.icmpErrors++;
    if (error.kind === 'tooBig') {
      if (!this.peer.mtu.onTooBig(env.now, error.mtu, this.sizer.ceiling)) return;
      env.counters.mtuReductions++;
      sender.loseAll();
      this.events |= TcbEvent.sendable;
    } else if (error.kind === 'unreachable') {
      this.softError = { kind: 'unreachable', family: error.family, code: error.code };
      // RFC 5461 section 4.1: whoever is dialling would rather try another address than wait for minutes.
      if (this.state === 'syn-sent') this.transition('abort', this.softError);
    }
  }

  // Sending

  /** How many new bytes may leave now, in one burst. If congestion control objects, `onTurn` follows in time. */
  allowance(): number {
    return this.sender.allowance(this.env.now);
  }

  /** Sends the next `length` bytes, which the owner's `writeData` can now supply. */
  send(length: number): void {
    const { sender } = this;
    const { now } = this.env;
    const start = sender.next;
    this.output.sendData(start, start + length, sender.send(now, length), true, sender.takeCwr());
    this.counts.bytesOut += length;
    this.receiver.onAckSent(false);
    if (this.synchronized) this.monitor.expectAnswer(now);
    this.rearm();
  }

  /** Retransmits what is lost, as far as the congestion window and the pacer allow. */
  repair(): void {
    const { sender } = this;
    if (sender.lost === 0) return;
    const { now } = this.env;
    for (let start = sender.firstLost(); start !== undefined; start = sender.firstLost()) {
      const allowance = sender.repairAllowance();
      if (allowance === 0) break;
      sender.onRepaired(now, start, this.resend(start, allowance));
    }
    this.rearm();
  }

  /** The owner has nothing more to send here for now. `starved`: it has data, but its scheduler holds that back. */
  onIdle(starved: boolean): void {
    this.sender.onIdle(starved);
  }

  /** Has the next `flush` send an acknowledgment. */
  requestAck(): void {
    this.receiver.requestAck();
  }

  /** Sends the acknowledgment that is due, unless data has carried it. */
  flush(): void {
    if (this.receiver.ackDue && this.synchronized && !this.ended) this.sendAck();
  }

  sendAck(): void {
    this.sendEmpty(this.sender.next, 0, this.owner);
  }

  /** An acknowledgment with other options than the owner's usual ones. It does not replace one that is due. */
  sendAckWith(options: AckOptions): void {
    const { ackDue } = this.receiver;
    this.sendEmpty(this.sender.next, 0, options);
    if (ackDue) this.requestAck();
  }

  /** A segment that only carries these options. */
  sendOptions(options: Uint8Array): void {
    this.output.sendOptions(this.sender.next, 0, options);
  }

  /** One segment with an old sequence number, which makes the peer answer (RFC 9293 section 3.8.4). */
  sendProbe(options: AckOptions = this.owner): void {
    // The peer drops it unread, so it acknowledges nothing.
    this.output.sendEmpty(this.sender.una - 1, 0, options);
  }

  /** A probe with one octet, which lies before SND.UNA and so is never taken for data. */
  sendGarbage(octet: number): void {
    if (this.synchronized && !this.ended) this.output.sendGarbage(this.sender.una - 1, octet);
  }

  /** Draws an acknowledgment, with the peer's window, and keeps asking until one comes. Data in flight does as well. */
  probe(garbageOctet?: number): void {
    if (!this.synchronized || !this.monitor.startProbing(this.env.now)) return;
    this.sendKeepAlive(garbageOctet);
    this.rearm();
  }

  /** Answers a doubtful segment with an acknowledgment, at a limited rate (RFC 5961). */
  challenge(): void {
    const { env } = this;
    if (this.held || env.now - this.challengedAt < CHALLENGE_INTERVAL_MS) return;
    this.challengedAt = env.now;
    env.counters.challengeAcks++;
    this.sendAck();
  }

  // Closing

  /** CLOSE: sends a FIN behind what has been sent. Does nothing before the handshake ends, or twice. */
  shutdown(): void {
    if (!this.transition('close')) return;
    this.sender.sendFin(this.env.now);
    this.monitor.expectAnswer(this.env.now);
    this.sendEmpty(this.sender.finAt, FIN, this.owner);
    this.rearm();
  }

  /** ABORT: sends a reset with these options, unless the peer cannot know of us yet. */
  abort(options = NO_BYTES): void {
    if (!this.ended && this.state !== 'syn-sent') {
      this.env.counters.resetsOut++;
      this.output.sendOptions(this.sender.next, RST, options);
    }
    this.discard();
  }

  /** Ends the connection without a word to the peer. */
  discard(): void {
    this.transition('abort', { kind: 'aborted' });
  }

  // Timers

  /** Serves the part whose deadline came first. */
  onTimer(): void {
    const { handshake, sender, receiver, monitor, deadline } = this;
    if (deadline > this.env.now) return this.rearm();
    if (deadline === handshake.due) this.onHandshakeTimer();
    else if (deadline === monitor.due) this.onLivenessTimer();
    else {
      if (deadline === sender.recoveryDue) this.onRecoveryTimer();
      else receiver.onTimer();
      this.events |= TcbEvent.sendable;
    }
    this.rearm();
    if (this.events !== 0 || this.ended) this.owner.onTcbTimer();
  }

  private get deadline(): number {
    const { sender } = this;
    return Math.min(this.handshake.due, this.monitor.due, sender.recoveryDue, this.receiver.due);
  }

  /** Must follow whatever can bring a deadline forward. A timer that fires too early only sets itself again. */
  private rearm(): void {
    this.timer.arm(this.deadline);
  }

  private onHandshakeTimer(): void {
    if (this.handshake.onTimer(this.env.now) === 'give-up') this.timeOut();
    else this.events |= TcbEvent.synDue;
  }

  private onRecoveryTimer(): void {
    const probeStart = this.sender.onRecoveryTimer(this.env.now);
    if (probeStart !== undefined) this.resend(probeStart, this.sizer.size);
    this.noteBlackHole();
  }

  private onLivenessTimer(): void {
    const { monitor, env } = this;
    const wasStalled = monitor.stalled;
    const verdict = monitor.onTimer(env.now, this.sender.outstanding);
    if (verdict === 'give-up') return this.timeOut();
    if (verdict === 'probe') this.sendKeepAlive();
    if (wasStalled || !monitor.stalled) return;
    env.counters.stalls++;
    this.peer.onStall(env.now, monitor.waitingSince);
    this.events |= TcbEvent.stalled;
  }

  private timeOut(): void {
    this.transition('abort', this.softError ?? { kind: 'timeout' });
  }

  /** The only place where the state changes. Returns false if the input means nothing in the present state. */
  private transition(input: TcpInput, failure?: TcpFailure): boolean {
    const next = TCP_TRANSITIONS[this.state][input];
    if (!next) return false;
    this.state = next;
    if (next === 'established') this.handshakeDone = true;
    if (this.ended) {
      this.endedBy = failure;
      this.timer.dispose();
      this.sender.close();
      this.receiver.close();
    }
    return true;
  }

  // The steps of `screen`

  /** A segment that fails TCP-AO is dropped without an answer (RFC 5925 section 7.3). */
  private authenticate(segment: Segment): boolean {
    const { ao } = this;
    if (!ao || ao.verify(segment)) return true;
    if (!ao.optional || this.state !== 'syn-sent') {
      this.env.counters.aoFailures++;
      return false;
    }
    // A closed port, or a peer or path without TCP-AO. Only an answer to our very SYN can say so.
    if (!(segment.flags & ACK) || !(segment.flags & (SYN | RST)) || !this.acknowledgesSyn(segment)) return false;
    if (segment.flags & SYN) this.ao = undefined;
    return true;
  }

  /** RFC 9293 section 3.10.7.3. */
  private screenInSynSent(segment: Segment): Screening {
    const hasAck = (segment.flags & ACK) !== 0;
    if (hasAck && !this.acknowledgesSyn(segment)) return this.refuse(segment);
    if (segment.flags & RST) return hasAck ? this.onReset() : 'dropped';
    if (!(segment.flags & SYN)) return 'dropped';
    this.readSyn(segment);
    if (hasAck) return this.establish(segment);
    this.transition('syn');
    return 'crossed-syn';
  }

  private screenReset(segment: Segment, window: number): Screening {
    const place = judgeReset(this.offsetOf(segment), this.receiver, window);
    if (place === 'exact') return this.onReset();
    return place === 'in-window' ? 'doubtful-reset' : 'dropped';
  }

  private screenLateSyn(segment: Segment): Screening {
    const repeated = this.offsetOf(segment) === 0;
    const hasAck = (segment.flags & ACK) !== 0;
    if (this.synchronized) return repeated && hasAck ? 'repeated-syn-ack' : this.doubt();
    if (!repeated) return 'dropped';
    // In a simultaneous open the two SYN+ACKs cross.
    if (hasAck) return this.handshake.active && this.acknowledgesSyn(segment) ? this.establish(segment) : 'dropped';
    // An echo of the first SYN would make the peer take its own timeout for the round trip.
    this.rememberUnlessOutdated(segment);
    // Our answer was lost, and so is whatever followed it.
    this.sender.loseAll();
    return 'repeated-syn';
  }

  /** PAWS, then the sequence number. Undefined if the segment passes both. */
  private screenSequence(segment: Segment, window: number): Screening | undefined {
    const { env, receiver, sender } = this;
    const { length } = segment;
    const seq = this.offsetOf(segment);
    const place = judgeSequence(seq, length, receiver, window);
    if (place !== 'old' && this.timestamps.isOutdated(env.now, segment)) {
      env.counters.oldTimestamps++;
      // A bare acknowledgment that was merely overtaken needs no answer.
      return length > 0 ? this.doubt() : 'dropped';
    }
    if (place === 'in-window') return undefined;

    env.counters.outOfWindow++;
    if (place === 'beyond' || !this.synchronized || !isPlausibleAck(sender.ackOf(segment), sender)) return this.doubt();
    this.onHeard();
    this.rearm();
    const keepAlive = length <= 1 && seq === receiver.next - 1 && !(segment.flags & FIN);
    if (keepAlive && this.settings.transparent) return 'keep-alive';
    if (length === 0) return this.doubt();
    receiver.onDuplicate(seq, seq + length);
    this.rememberUnlessOutdated(segment);
    return 'repeated-data';
  }

  private screenAck(segment: Segment): Screening {
    if (!this.synchronized) return this.acknowledgesSyn(segment) ? this.establish(segment) : this.refuse(segment);
    if (!isPlausibleAck(this.sender.ackOf(segment), this.sender)) return this.doubt();
    this.rememberTimestamp(segment);
    return 'acceptable';
  }

  private doubt(): Screening {
    this.challenge();
    return 'dropped';
  }

  private refuse(segment: Segment): Screening {
    sendResetFor(this.env, this, segment);
    return 'dropped';
  }

  private onReset(): Screening {
    this.env.counters.resetsIn++;
    this.transition('abort', { kind: this.synchronized || !this.handshake.active ? 'reset' : 'refused' });
    return 'reset';
  }

  private acknowledgesSyn(segment: Segment): boolean {
    return this.handshake.accepts(toOffset(segment.ack, this.iss, 0), this.sender.next);
  }

  private establish(segment: Segment): Screening {
    const { handshake, estimator, sender } = this;
    const { now } = this.env;
    if (segment.flags & SYN) this.receiver.skipSynData(segment.payloadLength);
    if (handshake.active) sender.onSynAcknowledged(toOffset(segment.ack, this.iss, 0));
    if (handshake.timedOut) estimator.onSynTimeout();
    const elapsed = handshake.onAcknowledged(now);
    // A converter holds its answer to a SYN with data until the server has answered, so that time is only a bound.
    if (elapsed !== undefined && handshake.carriedData) estimator.guessAtMost(elapsed);
    else if (elapsed !== undefined) sender.sampleRtt(now, elapsed);
    this.softError = undefined;
    this.transition('syn-acked');
    return 'established';
  }

  // Shared by the steps above

  private readSyn(syn: Segment): void {
    const ecnWanted = this.handshake.active ? this.agreed.ecn : this.settings.ecn !== false;
    this.adoptPeerTerms(syn.seq, agreeWith(syn, familyOf(this.local.address), ecnWanted), syn, syn.window);
  }

  private adoptPeerTerms(irs: number, agreed: Agreement, segment: Segment, window: number): void {
    if (segment.hasTimestamp && !this.ao) this.timestamps.enable(this.env.now, segment);
    this.agree(agreed);
    this.receiver.onSyn(irs, this.agreed);
    this.sender.onPeerSyn(this.agreed, window);
  }

  /** MPTCP's options take up to 24 bytes and TCP-AO's 16, which leaves none for timestamps or the window scale. */
  private agree(agreed: Agreement): void {
    const { ao } = this;
    this.agreed = ao ? withoutScaling(agreed) : agreed;
    this.sizer.agree(agreed.mss, ao ? MAX_OPTION_BYTES : this.timestamps.enabled ? OptionLength.timestamp : 0);
    this.output.agree(this.agreed, ao);
  }

  /** RFC 7323 section 4.3. */
  private rememberTimestamp(segment: Segment): void {
    if (this.offsetOf(segment) <= this.receiver.acknowledged) this.timestamps.remember(this.env.now, segment);
  }

  private rememberUnlessOutdated(segment: Segment): void {
    const { now } = this.env;
    if (!this.timestamps.isOutdated(now, segment)) this.timestamps.remember(now, segment);
  }

  private storeEarly(text: Text): Text | undefined {
    const { receiver } = this;
    const place = receiver.placeOf(text.offset);
    if (place === 'no-room') {
      this.env.counters.reassemblyFull++;
      return undefined;
    }
    if (place === 'new-block') {
      // With MPTCP an acknowledgment holds two blocks, so one that waits for the batch's end could miss some.
      if (receiver.ackDue && receiver.highest > receiver.next) this.sendAck();
      if (text.offset > receiver.highest) this.counts.gaps++;
    }
    return receiver.store(text);
  }

  /** A segment came that only the peer could have sent. */
  private onHeard(): void {
    const { sender } = this;
    const { now } = this.env;
    const afterSilence = this.monitor.onHeard(now);
    this.peer.onHeard(now);
    // A peer that answers with a closed window is alive, however long it takes (RFC 9293 MUST-37).
    if (!sender.outstanding || sender.window === 0) this.onProgress();
    else if (afterSilence) sender.cancelBackoff(now);
  }

  private onProgress(): void {
    if (this.monitor.stalled) this.events |= TcbEvent.recovered;
    this.monitor.onProgress(this.env.now, this.sender.outstanding);
  }

  private noteBlackHole(): void {
    if (!this.sizer.takeBlackHole()) return;
    this.env.counters.mtuBlackHoles++;
    this.events |= TcbEvent.blackHole;
  }

  /** Retransmits up to `limit` bytes from `start`, and returns where that ends. */
  private resend(start: number, limit: number): number {
    const { sender, env } = this;
    const { segmentSize, finAt } = sender;
    const boundary = start === finAt ? start + 1 : this.owner.boundaryAfter(start);
    const end = sender.resend(env.now, start, Math.min(start + limit, boundary));
    const packets = Math.ceil((end - start) / segmentSize);
    this.counts.retransmissions += packets;
    env.counters.retransmissions += packets;
    if (start === finAt) {
      this.sendEmpty(finAt, FIN, this.owner);
    } else {
      this.output.sendData(start, end, segmentSize, false, false);
      this.receiver.onAckSent(false);
    }
    return end;
  }

  private sendKeepAlive(garbageOctet?: number): void {
    // A stateless listener that has missed the third ACK would answer a probe with a reset.
    const unproven = this.handshake.active && this.counts.bytesIn + this.counts.bytesOut === 0;
    if (unproven) this.sendAck();
    this.env.counters.probes++;
    if (garbageOctet === undefined || unproven) this.sendProbe();
    else this.sendGarbage(garbageOctet);
  }

  private sendEmpty(offset: number, flags: number, options: AckOptions): void {
    this.output.sendEmpty(offset, flags, options);
    this.receiver.onAckSent(true);
  }
}
