import type { AckSample, CongestionController, CongestionGroup } from '../congestion/controller.ts';
import { ECE, FIN, type Segment } from '../packet/segment.ts';
import type { TcpCounters } from './counters.ts';
import type { TcpEnvironment } from './environment.ts';
import { Macroflow, Seat } from './macroflow.ts';
import type { Peer } from './peer.ts';
import { Recovery } from './recovery.ts';
import { ReturnDelay } from './return-delay.ts';
import type { RttEstimator } from './rtt.ts';
import { type DeliveryListener, type Flight, Scoreboard } from './scoreboard.ts';
import type { SegmentSizer } from './segment-sizer.ts';
import { toOffset } from './sequence.ts';
import type { SendStatus } from './status.ts';
import type { Agreement } from './syn-options.ts';

/** With more than this unacknowledged, a connection takes a real share of its path. */
const BULK_BYTES = 16_384;
/** A sender with no backlog may have this much in flight without waiting for its turn. */
const SPARSE_SEGMENTS = 3;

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
  returnDelay: 0,
  smoothedRtt: 0,
  deliveryRate: 0,
  appLimited: false,
  delivered: 0,
  priorDelivered: 0,
  inRecovery: false,
  besideCall: false,
};

/** The sending half. It holds no data and sends nothing: it says how much may leave, and accounts for what did. */
export class Sender implements SendStatus, DeliveryListener {
  private readonly scoreboard = new Scoreboard();
  private readonly seat = new Seat(this);
  private readonly returnDelay = new ReturnDelay();
  private readonly recovery: Recovery;
  /** From the end of the handshake until the connection's. */
  private macroflow: Macroflow | undefined;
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
  private echoedAt = Infinity;
  private bulk = false;

  constructor(
    private readonly iss: number,
    private readonly rtt: RttEstimator,
    private readonly sizer: SegmentSizer,
    private readonly peer: Peer,
    private readonly counters: TcpCounters,
    private readonly owner: { onTurn(): void },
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
    return this.macroflow?.controller ?? BEFORE_HANDSHAKE;
  }

  get share(): number {
    return this.congestion.bandwidth / (this.rivals + 1);
  }

  get rivals(): number {
    return (this.macroflow?.waiting ?? 0) - Number(this.seat.waiting);
  }

  get lost(): number {
    return this.scoreboard.lost;
  }

  get headLaunchedAt(): number {
    return this.scoreboard.first?.launchedAt ?? Infinity;
  }

  get repairedAt(): number {
    return this.lastRepairAt;
  }

  get awaitsTurn(): boolean {
    return this.seat.waiting;
  }

  get outstanding(): boolean {
    return this.una < this.next;
  }

  get recoveryDue(): number {
    return this.recovery.due;
  }

  expectedRtt(now: number): number {
    const { macroflow, rtt } = this;
    if (!macroflow) return rtt.smoothed;
    const { inFlight, latestRtt, controller } = macroflow;
    // Another sender's sample may be far fresher than our own.
    const measured =
      latestRtt === this.lastRtt || latestRtt === Infinity ? Math.min(rtt.smoothed, latestRtt) : latestRtt;
    const waited = now - Math.min(this.scoreboard.oldest?.sentAt ?? now, inFlight > 0 ? macroflow.progressAt : now);
    return Math.max(measured, (inFlight + this.lost) / controller.bandwidth, waited);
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

  /** The handshake is over. `host` tells apart the hosts that share the peer's address. */
  start(env: TcpEnvironment, group: CongestionGroup, host: number | undefined): void {
    const { now } = env;
    const { peer, segmentSize } = this;
    const rtt = this.rtt.smoothed;
    const create = (): Macroflow =>
      new Macroflow(env, group.add({ now, segmentSize, rtt, warm: peer.warmStart(now) }), rtt);
    const macroflow = group.share ? peer.macroflow(host, create) : create();
    this.macroflow = macroflow;
    macroflow.join();
    group.share?.(macroflow.controller);
    peer.onEstablished(now);
    this.recovery.start(now, macroflow.controller, this.agreed.sack);
  }

  sampleRtt(now: number, rtt: number): void {
    this.rtt.sample(rtt);
    this.peer.learnRtt(now, this.rtt.smoothed, this.rtt.minimum);
  }

  /** How much new data may leave now, in one burst. If congestion control objects, the owner is told of its turn. */
  allowance(now: number): number {
    const offered = this.una + this.sndWnd - this.next;
    return offered > 0 ? Math.min(this.congestionAllowance(now), offered) : 0;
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
  repairAllowance(): number {
    return this.recovery.urgent ? this.segmentSize : this.room();
  }

  /** Records a retransmission from `start` up to `limit` at most. Returns where it ends. */
  resend(now: number, start: number, limit: number): number {
    const flight = this.scoreboard.isolate(start, limit);
    this.reportInFlight();
    this.scoreboard.markResent(flight);
    this.account(now, flight);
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
  onIdle(starved: boolean): void {
    this.starved = starved;
    this.reportInFlight();
    this.macroflow?.rest(this.seat, starved);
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
    this.macroflow?.rate.onDelivered(now, flight, bytes);
    this.sizer.onDelivered(flight, end);
  }

  /** Returns where the segment starts that is to be sent as a tail loss probe, if one is. */
  onRecoveryTimer(now: number): number | undefined {
    return this.recovery.onTimer(now, this.sndWnd);
  }

  onTurn(): void {
    this.owner.onTurn();
  }

  close(): void {
    this.countAsBulk(false);
    this.macroflow?.leave(this.seat);
    this.macroflow = undefined;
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
    if (delivered && this.macroflow) this.informCongestion(this.macroflow, segment);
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
    this.congestion.onCongestion(now, 'ecn', this.recovery.inFlight);
  }

  private informCongestion(macroflow: Macroflow, segment: Segment): void {
    const { rtt, recovery } = this;
    const { controller } = macroflow;
    this.reportInFlight();
    if (sample.rtt === Infinity) sample.rtt = 0;
    sample.smoothedRtt = rtt.smoothed;
    sample.returnDelay =
      segment.hasTimestamp && sample.rtt > 0 ? this.returnDelay.sample(sample.now, segment.tsValue, sample.rtt) : 0;
    sample.inFlight = macroflow.inFlight;
    sample.lostBytes = recovery.takeNewlyLost();
    sample.inRecovery = recovery.phase !== 'open';
    sample.besideCall = this.peer.hasCall(sample.now);
    macroflow.rate.finish(sample, rtt.minimum);
    macroflow.onAck(sample.rtt, rtt.smoothed);
    controller.segmentSize = this.segmentSize;
    controller.onAck(sample);
    if (recovery.phase !== 'timeout') this.peer.onAck(sample);
  }

  private congestionAllowance(now: number): number {
    if (this.lost > 0 || this.scoreboard.full || this.finOffset < Infinity) return 0;
    if (!this.macroflow) return Math.max(0, 1 + this.earlyBytes - this.next);
    const room = this.room();
    if (room === 0) return 0;
    // Offload would repeat CWR on every packet of a burst.
    return this.cwrPending ? this.segmentSize : this.sizer.probeDue(now) || room;
  }

  private room(): number {
    const { macroflow, recovery, seat, segmentSize } = this;
    if (!macroflow) return 0;
    this.reportInFlight();
    // After a timeout only this sender is known to be in trouble, so it starts slowly whatever the others may do.
    if (recovery.backedOff) return recovery.inFlight === 0 ? segmentSize : 0;
    const sparse = !this.starved && !seat.waiting && recovery.phase === 'open';
    const ahead = sparse ? SPARSE_SEGMENTS - Math.ceil(recovery.inFlight / segmentSize) : 0;
    return ahead > 0 ? ahead * segmentSize : macroflow.room(seat);
  }

  /** A sender that has timed out may never be answered, and must not hold the others' window meanwhile. */
  private reportInFlight(): void {
    this.macroflow?.setInFlight(this.seat, this.recovery.backedOff ? 0 : this.recovery.inFlight);
  }

  private launch(now: number, length: number): void {
    this.reportInFlight();
    const flight = this.scoreboard.append(length);
    flight.launchedAt = now;
    this.account(now, flight);
    this.countAsBulk();
    this.recovery.onSent(now);
  }

  private account(now: number, flight: Flight): void {
    const { macroflow } = this;
    flight.sentAt = now;
    macroflow?.rate.onSend(now, flight, macroflow.inFlight === 0);
    macroflow?.onSend(this.seat, flight.end - flight.start, this.starved);
    this.reportInFlight();
  }

  private countAsBulk(bulk = this.next - this.una > BULK_BYTES): void {
    if (bulk !== this.bulk) this.peer.countBulkSender(bulk);
    this.bulk = bulk;
  }
}
