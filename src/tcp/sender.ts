import type { AckSample, CongestionController, CongestionGroup } from '../congestion/controller.ts';
import { ECE, FIN, type Segment } from '../packet/segment.ts';
import type { TcpCounters } from './counters.ts';
import { DeliveryRate } from './delivery-rate.ts';
import { Pacer } from './pacer.ts';
import type { Peer } from './peer.ts';
import { Recovery } from './recovery.ts';
import type { RttEstimator } from './rtt.ts';
import { type DeliveryListener, type Flight, Scoreboard } from './scoreboard.ts';
import type { SegmentSizer } from './segment-sizer.ts';
import { toOffset } from './sequence.ts';
import type { SendStatus } from './status.ts';
import type { Agreement } from './syn-options.ts';

/** With more than this unacknowledged, a connection takes a real share of its path. */
const BULK_BYTES = 16_384;

const MIN_SEGMENTS_PER_RTT = 2;

const ignore = (): void => {};

/** Stands in until the handshake has measured the path. What is sent before then is bounded by `earlyBytes`. */
const BEFORE_HANDSHAKE: CongestionController = {
  window: Infinity,
  pacingRate: Infinity,
  bandwidth: 0,
  segmentSize: 0,
  onSend: ignore,
  onAck: ignore,
  onCongestion: ignore,
  onRecovered: ignore,
  onTimeout: ignore,
  onUndo: ignore,
  close: ignore,
};

/** The acknowledgment that is being read. */
const sample: AckSample = {
  now: 0,
  ackedBytes: 0,
  lostBytes: 0,
  inFlight: 0,
  rtt: 0,
  smoothedRtt: 0,
  deliveryRate: 0,
  appLimited: false,
  delivered: 0,
  priorDelivered: 0,
  inRecovery: false,
};

/** The sending half. It holds no data and sends nothing: it says how much may leave, and accounts for what did. */
export class Sender implements SendStatus, DeliveryListener {
  private readonly scoreboard = new Scoreboard();
  private readonly pacer = new Pacer();
  private readonly rate = new DeliveryRate();
  private readonly recovery: Recovery;
  private controller = BEFORE_HANDSHAKE;
  private agreed!: Agreement;
  /** SND.WND, MAX.SND.WND and SND.WL1. */
  private sndWnd = 0;
  private maxSndWnd = 0;
  private windowSeq = 0;
  private finOffset = Infinity;
  /** How much may be sent while the peer's address is unproven. */
  private earlyBytes = 0;
  private cwrPending = false;
  private ecnQuietUntil = 0;
  /** The last chance to send was passed up by the scheduler, and not for want of data. */
  private starved = false;
  private lastRtt = Infinity;
  private lastRepairAt = -Infinity;
  private pacerWakeAt = Infinity;
  private echoedAt = Infinity;
  private bulk = false;

  constructor(
    private readonly iss: number,
    private readonly rtt: RttEstimator,
    private readonly sizer: SegmentSizer,
    private readonly peer: Peer,
    private readonly counters: TcpCounters,
  ) {
    this.recovery = new Recovery(this.scoreboard, rtt, sizer, counters);
  }

  get una(): number {
    return this.scoreboard.una;
  }

  get next(): number {
    return this.scoreboard.next;
  }

  get window(): number {
    return this.sndWnd;
  }

  get maxWindow(): number {
    return this.maxSndWnd;
  }

  get finAt(): number {
    return this.finOffset;
  }

  get segmentSize(): number {
    return this.sizer.size;
  }

  get congestion(): CongestionController {
    return this.controller;
  }

  get latestRtt(): number {
    return this.lastRtt;
  }

  get undelivered(): number {
    return this.scoreboard.inFlight + this.scoreboard.lost;
  }

  get lost(): number {
    return this.scoreboard.lost;
  }

  get headLaunchedAt(): number {
    return this.scoreboard.first?.launchedAt ?? Infinity;
  }

  get oldestSentAt(): number {
    return this.scoreboard.oldest?.sentAt ?? Infinity;
  }

  get repairedAt(): number {
    return this.lastRepairAt;
  }

  get pacedUntil(): number {
    return this.pacer.readyAt;
  }

  get outstanding(): boolean {
    return this.una < this.next;
  }

  /** When loss recovery's timer is due, and when the pacer lets out what it has held back. */
  get recoveryDue(): number {
    return this.recovery.due;
  }

  get pacerDue(): number {
    return this.pacerWakeAt;
  }

  /** Whatever congestion control has come to believe, the pacer never stops the acknowledgments that could correct it. */
  private get pacingRate(): number {
    return Math.max(this.controller.pacingRate, (MIN_SEGMENTS_PER_RTT * this.segmentSize) / this.rtt.smoothed);
  }

  launchedAfter(time: number): number {
    return this.scoreboard.launchedAfter(time);
  }

  missingFrom(offset: number): number {
    return this.scoreboard.missingFrom(offset);
  }

  ackOf(segment: Segment): number {
    return toOffset(segment.ack, this.iss, this.una);
  }

  onPeerSyn(agreed: Agreement, window: number): void {
    this.agreed = agreed;
    this.setWindow(window);
  }

  allowEarly(bytes: number): void {
    this.earlyBytes = bytes;
  }

  /** Our SYN, with any data in it, is acknowledged up to `ack`. */
  onSynAcknowledged(ack: number): void {
    this.scoreboard.skipTo(ack);
  }

  /** The handshake is over. */
  start(now: number, group: CongestionGroup): void {
    const { peer, segmentSize } = this;
    const warm = peer.warmStart(now);
    this.controller = group.add({ now, segmentSize, rtt: this.rtt.smoothed, warm, ensemble: peer.ensemble });
    peer.onEstablished(now);
    this.recovery.start(now, this.controller, this.agreed.sack);
  }

  sampleRtt(now: number, rtt: number): void {
    this.rtt.sample(rtt);
    this.peer.learnRtt(now, this.rtt.smoothed, this.rtt.minimum);
  }

  /** How much new data may leave now, in one burst. If only the pacer objects, `pacerDue` says when to ask again. */
  allowance(now: number): number {
    return Math.min(this.congestionAllowance(now), Math.max(0, this.una + this.sndWnd - this.next));
  }

  /** Records the next `length` bytes as sent. Returns the payload of each packet, which is larger for an MTU probe. */
  send(now: number, length: number): number {
    const { sizer, next: start, segmentSize } = this;
    const probing = length > segmentSize && length === sizer.probeDue(now);
    this.launch(now, length);
    if (probing) sizer.onProbeSent(now, start, this.next);
    return probing ? length : segmentSize;
  }

  sendFin(now: number): void {
    this.finOffset = this.next;
    this.launch(now, 1);
  }

  /** True once after ECN has reduced the window: the next new data announces that with CWR (RFC 3168). */
  takeCwr(): boolean {
    const { cwrPending } = this;
    this.cwrPending = false;
    return cwrPending;
  }

  /** Where the first lost data starts, if any is lost. */
  firstLost(): number | undefined {
    return this.scoreboard.firstLost()?.start;
  }

  /** How much lost data may be retransmitted now. */
  repairAllowance(now: number): number {
    return this.recovery.urgent ? this.segmentSize : this.pacedRoom(now);
  }

  /** Records a retransmission from `start` up to `limit` at most. Returns where it ends. */
  resend(now: number, start: number, limit: number): number {
    const flight = this.scoreboard.isolate(start, limit);
    const before = this.recovery.inFlight;
    this.scoreboard.markResent(flight);
    this.account(now, flight, before);
    this.sizer.onResent(flight.end - start);
    return flight.end;
  }

  /** That retransmission was of lost data, and not a tail loss probe. */
  onRepaired(now: number, start: number, end: number): void {
    this.lastRepairAt = now;
    this.recovery.onRepaired(now, start, end - start);
  }

  /** Takes all as lost, but not for congestion: it was too large, or came before its SYN+ACK. */
  loseAll(): void {
    const { scoreboard } = this;
    while (scoreboard.oldest) scoreboard.markLost(scoreboard.oldest);
  }

  cancelBackoff(now: number): void {
    this.recovery.cancelBackoff(now);
  }

  /** There is nothing more to send for now. `starved`: there is data, but the scheduler gives none. */
  onIdle(now: number, starved: boolean): void {
    this.starved = starved;
    // With data waiting and the pacer holding it back, the rate is the controller's own choice.
    if (starved && this.pacer.readyAt > now) return;
    const { inFlight } = this.recovery;
    if (this.lost === 0 && inFlight + this.segmentSize <= this.controller.window) this.rate.onAppLimited(inFlight);
  }

  /** Takes the acknowledgment of an acceptable segment that starts at `seq`. Returns whether it reports any arrival. */
  onAck(now: number, segment: Segment, seq: number, echoedAt: number): boolean {
    const { una } = this;
    const ack = this.ackOf(segment);
    const window = segment.window << this.agreed.sendScale;
    // RFC 8684 section 3.4.1: an acknowledgment that carries a signal is no sign of congestion.
    const bare = segment.payloadLength === 0 && !(segment.flags & FIN) && segment.mptcp.length === 0;
    const duplicate = bare && ack === una && (window === this.sndWnd || segment.sackCount > 0);
    if (ack > una || (ack === una && seq >= this.windowSeq)) {
      this.windowSeq = seq;
      this.setWindow(window);
    }
    if (!this.outstanding && segment.sackCount === 0) return false;
    this.echoedAt = echoedAt;
    return this.readAck(now, segment, ack, duplicate);
  }

  onDelivered(flight: Flight, end: number, bytes: number): void {
    const { now } = sample;
    sample.ackedBytes += bytes;
    const echoedAt = end <= this.una ? this.echoedAt : Infinity;
    // Karn's rule, unless the timestamp shows which copy arrived (RFC 6298 section 3). Of several flights the latest
    // counts, since the others waited for a delayed acknowledgment.
    const unambiguous = !flight.retransmitted || (echoedAt >= flight.sentAt && echoedAt < Infinity);
    if (unambiguous) sample.rtt = Math.min(sample.rtt, now - flight.sentAt);
    this.recovery.onDelivered(now, flight, end, echoedAt);
    this.rate.onDelivered(now, flight, bytes);
    this.sizer.onDelivered(flight, end);
  }

  /** Returns where the segment starts that is to be sent as a tail loss probe, if one is. */
  onRecoveryTimer(now: number): number | undefined {
    return this.recovery.onTimer(now, this.sndWnd);
  }

  onPacerTimer(): void {
    this.pacerWakeAt = Infinity;
  }

  close(): void {
    this.countAsBulk(false);
    this.controller.close();
  }

  private setWindow(window: number): void {
    this.sndWnd = window;
    if (window > this.maxSndWnd) this.maxSndWnd = window;
  }

  private readAck(now: number, segment: Segment, ack: number, duplicate: boolean): boolean {
    const { recovery, agreed } = this;
    const progress = ack > this.una;
    sample.now = now;
    sample.ackedBytes = 0;
    sample.rtt = Infinity;
    if (progress) this.scoreboard.acknowledge(ack, this);
    const usableSacks = this.readSacks(now, segment, ack);
    const delivered = sample.ackedBytes > 0;
    if (duplicate && !usableSacks && (!agreed.sack || segment.sackCount > 0)) recovery.onDuplicateAck(now);
    if (sample.rtt < Infinity) this.sampleRtt(now, (this.lastRtt = sample.rtt));
    if (progress) recovery.onProgress(now, segment.hasTimestamp ? this.echoedAt : undefined);
    if (progress || delivered || duplicate) recovery.detectLosses(now);
    if (segment.flags & ECE && agreed.ecn) this.onCongestionMark(now);
    if (delivered) this.informCongestion();
    if (progress) this.countAsBulk();
    return progress || delivered;
  }

  /** Returns whether any block made sense. */
  private readSacks(now: number, segment: Segment, ack: number): boolean {
    let usable = false;
    for (let block = 0; block < segment.sackCount; block++) {
      const start = toOffset(segment.sackStart(block), this.iss, ack);
      const end = toOffset(segment.sackEnd(block), this.iss, ack);
      if (start >= end || end > this.next || start < Math.max(0, this.una - this.maxSndWnd)) {
        this.counters.invalidSacks++;
        continue;
      }
      usable = true;
      if (block === 0 && (end <= ack || this.withinSecondBlock(segment, start, end))) {
        this.recovery.onDuplicateSack(now, start, end);
      } else if (end > this.una) {
        this.scoreboard.sack(start, end, this);
      }
    }
    return usable;
  }

  private withinSecondBlock(segment: Segment, start: number, end: number): boolean {
    const { iss } = this;
    if (segment.sackCount < 2) return false;
    return toOffset(segment.sackStart(1), iss, start) <= start && end <= toOffset(segment.sackEnd(1), iss, start);
  }

  /** RFC 3168 section 6.1.2: react as to a loss, once for a window of data. */
  private onCongestionMark(now: number): void {
    if (this.una <= this.ecnQuietUntil) return;
    this.ecnQuietUntil = this.next;
    this.cwrPending = true;
    if (this.recovery.phase !== 'open') return;
    this.counters.congestionMarks++;
    this.controller.onCongestion(now, 'ecn', this.recovery.inFlight);
  }

  private informCongestion(): void {
    const { rtt, recovery, controller } = this;
    if (sample.rtt === Infinity) sample.rtt = 0;
    sample.smoothedRtt = rtt.smoothed;
    sample.inFlight = recovery.inFlight;
    sample.lostBytes = recovery.takeNewlyLost();
    sample.inRecovery = recovery.phase !== 'open';
    this.rate.finish(sample, rtt.minimum);
    controller.segmentSize = this.segmentSize;
    controller.onAck(sample);
    if (recovery.phase !== 'timeout') this.peer.onAck(sample);
  }

  private congestionAllowance(now: number): number {
    if (this.lost > 0 || this.scoreboard.full || this.finOffset < Infinity) return 0;
    if (this.controller === BEFORE_HANDSHAKE) return Math.max(0, 1 + this.earlyBytes - this.next);
    const room = this.pacedRoom(now);
    if (room === 0) return 0;
    // Offload would repeat CWR on every packet of a burst.
    return this.cwrPending ? this.segmentSize : this.sizer.probeDue(now) || room;
  }

  private pacedRoom(now: number): number {
    const { segmentSize, pacer } = this;
    const { window } = this.controller;
    const { inFlight } = this.recovery;
    const segments = inFlight === 0 ? Math.max(1, window / segmentSize) : (window - inFlight) / segmentSize;
    if (!(segments >= 1)) return 0;
    if (pacer.readyAt > now) {
      this.pacerWakeAt = pacer.readyAt;
      return 0;
    }
    return Math.min(Math.floor(segments) * segmentSize, pacer.burstSize(this.pacingRate, segmentSize));
  }

  private launch(now: number, length: number): void {
    const before = this.recovery.inFlight;
    const flight = this.scoreboard.append(length);
    flight.launchedAt = now;
    this.account(now, flight, before);
    this.countAsBulk();
    this.recovery.onSent(now);
  }

  private account(now: number, flight: Flight, inFlightBefore: number): void {
    const length = flight.end - flight.start;
    this.rate.onSend(now, flight, inFlightBefore === 0);
    this.controller.onSend(now, length, inFlightBefore, this.starved);
    this.pacer.onSend(now, length, this.pacingRate);
  }

  private countAsBulk(bulk = this.next - this.una > BULK_BYTES): void {
    if (bulk !== this.bulk) this.peer.countBulkSender(bulk);
    this.bulk = bulk;
  }
}
