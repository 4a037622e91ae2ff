import type { AckSample, CongestionController } from '../congestion/controller.ts';
import { ECE, FIN, type Segment } from '../packet/segment.ts';
import { DeliveryRate } from './delivery-rate.ts';
import type { Timer } from './environment.ts';
import { MtuProbe } from './mtu-probe.ts';
import { Pacer } from './pacer.ts';
import { Recovery } from './recovery.ts';
import { type DeliveryListener, type Flight, Scoreboard } from './scoreboard.ts';
import { toOffset } from './sequence.ts';
import type { Tcb } from './tcb.ts';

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

/** The sending half: it queues nothing, but says how much may leave now, and reads the acknowledgments. */
export class Sender implements DeliveryListener {
  /** SND.UNA, SND.NXT, SND.WND and MAX.SND.WND. */
  una = 1;
  next = 1;
  window = 0;
  maxWindow = 0;
  /** The FIN's offset, once it is sent. */
  finAt = Infinity;
  /** How much may be sent while the peer's address is unproven. */
  earlyBytes = 0;
  /** The next new data announces with CWR that the window was reduced (RFC 3168). */
  reducedWindow = false;
  /** Whether the last chance to send was passed up by the scheduler rather than for want of data. */
  starved = false;
  latestRtt = Infinity;
  /** When a lost segment was last sent again. */
  repairedAt = -Infinity;
  congestion = BEFORE_HANDSHAKE;
  readonly scoreboard = new Scoreboard();
  readonly pacer = new Pacer();
  readonly recovery: Recovery;
  readonly mtuProbe: MtuProbe;
  private readonly rate = new DeliveryRate();
  /** Made when first needed, which for most connections is never. */
  private paceTimer: Timer | undefined;
  /** SND.WL1. */
  private windowSeq = 0;
  private ecnQuietUntil = 0;
  private echoedAt = Infinity;
  private bulk = false;

  constructor(private readonly tcb: Tcb) {
    this.recovery = new Recovery(tcb, this);
    this.mtuProbe = new MtuProbe(tcb);
  }

  /** The payload of a full segment. */
  get segmentSize(): number {
    const { tcb } = this;
    return tcb.peer.mtu.current(tcb.mtuCeiling) - tcb.headerBytes;
  }

  get inFlight(): number {
    const { duplicateAcks } = this.recovery;
    const { inFlight } = this.scoreboard;
    return duplicateAcks ? Math.max(0, inFlight - duplicateAcks * this.segmentSize) : inFlight;
  }

  /** Whatever congestion control has come to believe, the pacer never stops the acknowledgments that could correct it. */
  private get pacingRate(): number {
    return Math.max(this.congestion.pacingRate, (MIN_SEGMENTS_PER_RTT * this.segmentSize) / this.tcb.rtt.smoothed);
  }

  /** What the peer's window still admits. */
  get windowRoom(): number {
    return Math.max(0, this.una + this.window - this.next);
  }

  /** The handshake is over. */
  start(): void {
    const { env, owner, peer, rtt } = this.tcb;
    const { now } = env;
    const { segmentSize } = this;
    this.congestion = owner.createCongestion({
      now,
      segmentSize,
      rtt: rtt.smoothed,
      warm: peer.warmStart(now),
      ensemble: peer.ensemble,
    });
    peer.onEstablished(now);
    this.recovery.start();
    if (this.una < this.next) this.tcb.liveness.expectAnswer();
  }

  /** How much new data congestion control lets out now, in one burst. If only the pacer objects, it wakes the owner. */
  allowance(): number {
    if (this.scoreboard.lost > 0 || this.scoreboard.full || this.finAt < Infinity) return 0;
    if (!this.tcb.synchronized) return Math.max(0, 1 + this.earlyBytes - this.next);
    const allowance = this.pacedRoom();
    if (allowance === 0) return 0;
    // Offload would repeat CWR on every packet of a burst.
    return this.reducedWindow ? this.segmentSize : this.mtuProbe.due || allowance;
  }

  /** Sends the next `length` bytes of the stream, which the owner can now write. */
  send(length: number): void {
    const { tcb, next: start } = this;
    const probing = length > this.segmentSize && length === this.mtuProbe.due;
    this.launch(length);
    if (probing) this.mtuProbe.onSent(start, this.next);
    tcb.output.sendData(start, this.next, probing ? length : this.segmentSize, true);
  }

  sendFin(): void {
    this.finAt = this.next;
    this.launch(1);
    this.tcb.output.sendFin();
  }

  /** Sends again what is lost, as far as the window and the pacer allow. */
  repair(): void {
    for (let flight = this.scoreboard.firstLost(); flight; flight = this.scoreboard.firstLost()) {
      const room = this.recovery.urgent ? this.segmentSize : this.pacedRoom();
      if (room === 0) return;
      this.repairedAt = this.tcb.env.now;
      this.recovery.onResent(flight.start, this.resend(flight.start, room));
    }
  }

  /** Retransmits up to `limit` bytes from `start`, and returns how many. */
  resend(start: number, limit: number): number {
    const { tcb, scoreboard, segmentSize } = this;
    const boundary = start === this.finAt ? start + 1 : tcb.owner.boundaryAfter(start);
    const flight = scoreboard.isolate(start, Math.min(start + limit, boundary));
    const length = flight.end - start;
    const before = this.inFlight;
    scoreboard.markResent(flight);
    this.account(flight, before);
    const packets = Math.ceil(length / segmentSize);
    tcb.stats.retransmissions += packets;
    tcb.env.counters.retransmissions += packets;
    this.mtuProbe.onResent(Math.min(length, segmentSize));
    if (start === this.finAt) tcb.output.sendFin();
    else tcb.output.sendData(start, flight.end, segmentSize, false);
    return length;
  }

  /** The owner has nothing more for this subflow now. */
  onIdle(starved: boolean): void {
    this.starved = starved;
    // With data waiting and the pacer holding it back, the rate is the controller's own choice.
    if (starved && this.pacer.readyAt > this.tcb.env.now) return;
    if (this.scoreboard.lost === 0 && this.inFlight + this.segmentSize <= this.congestion.window) {
      this.rate.onAppLimited(this.inFlight);
    }
  }

  setWindow(window: number): void {
    this.window = window;
    if (window > this.maxWindow) this.maxWindow = window;
  }

  /** Takes an acceptable acknowledgment of `ack`, from a segment that starts at `seq`. */
  onAck(segment: Segment, ack: number, seq: number): void {
    const { tcb } = this;
    const window = segment.window << tcb.agreed.sendScale;
    // RFC 8684 section 3.4.1: an acknowledgment that carries a signal is no sign of congestion.
    const bare = segment.payloadLength === 0 && !(segment.flags & FIN) && segment.mptcp.length === 0;
    const duplicate = bare && ack === this.una && (window === this.window || segment.sackCount > 0);
    if (ack > this.una || (ack === this.una && seq >= this.windowSeq)) {
      this.windowSeq = seq;
      this.setWindow(window);
    }
    if (this.una < this.next || segment.sackCount > 0) this.readAck(segment, ack, duplicate);
  }

  onDelivered(flight: Flight, end: number, bytes: number): void {
    const { now } = this.tcb.env;
    sample.ackedBytes += bytes;
    const echoedAt = end <= this.una ? this.echoedAt : Infinity;
    // Karn's rule, unless the timestamp shows which copy arrived (RFC 6298 section 3). Of several flights the latest
    // counts, since the others waited for a delayed acknowledgment.
    const unambiguous = !flight.retransmitted || (echoedAt >= flight.sentAt && echoedAt < Infinity);
    if (unambiguous) sample.rtt = Math.min(sample.rtt, now - flight.sentAt);
    this.recovery.rack.onDelivered(now, flight, end, echoedAt);
    this.rate.onDelivered(now, flight, bytes);
    this.mtuProbe.onDelivered(flight, end);
  }

  /** The pacer's time has come. */
  onTimer(): void {
    this.tcb.owner.wake();
  }

  close(): void {
    this.countAsBulk(false);
    this.recovery.close();
    this.paceTimer?.dispose();
    this.congestion.close();
  }

  private readAck(segment: Segment, ack: number, duplicate: boolean): void {
    const { tcb, recovery } = this;
    const progress = ack > this.una;
    sample.ackedBytes = 0;
    sample.rtt = Infinity;
    this.echoedAt = tcb.timestamps.echoedAt(segment);
    if (progress) {
      this.una = ack;
      this.scoreboard.acknowledge(ack, this);
    }
    const usableSacks = this.readSacks(segment, ack);
    if (duplicate && !usableSacks && (!tcb.agreed.sack || segment.sackCount > 0)) recovery.onDuplicateAck();
    if (sample.rtt < Infinity) tcb.sampleRtt((this.latestRtt = sample.rtt));
    if (progress || sample.ackedBytes > 0 || duplicate) recovery.onAck(segment, progress, this.echoedAt);
    if (segment.flags & ECE && tcb.agreed.ecn) this.onCongestionMark();
    if (sample.ackedBytes > 0) this.informCongestion();
    if (progress || sample.ackedBytes > 0) tcb.liveness.onProgress();
    if (progress) {
      this.countAsBulk();
      tcb.owner.onAcknowledged(segment);
    }
  }

  /** Returns whether any block made sense. */
  private readSacks(segment: Segment, ack: number): boolean {
    const { iss, env } = this.tcb;
    let usable = false;
    for (let block = 0; block < segment.sackCount; block++) {
      const start = toOffset(segment.sackStart(block), iss, ack);
      const end = toOffset(segment.sackEnd(block), iss, ack);
      if (start >= end || end > this.next || start < Math.max(0, this.una - this.maxWindow)) {
        env.counters.invalidSacks++;
        continue;
      }
      usable = true;
      if (block === 0 && (end <= ack || this.withinSecondBlock(segment, start, end))) {
        this.recovery.onDuplicateSack(start, end);
      } else if (end > this.una) {
        this.scoreboard.sack(start, end, this);
      }
    }
    return usable;
  }

  private withinSecondBlock(segment: Segment, start: number, end: number): boolean {
    const { iss } = this.tcb;
    if (segment.sackCount < 2) return false;
    return toOffset(segment.sackStart(1), iss, start) <= start && end <= toOffset(segment.sackEnd(1), iss, start);
  }

  /** RFC 3168 section 6.1.2: react as to a loss, once for a window of data. */
  private onCongestionMark(): void {
    const { now, counters } = this.tcb.env;
    if (this.una <= this.ecnQuietUntil) return;
    this.ecnQuietUntil = this.next;
    this.reducedWindow = true;
    if (this.recovery.phase !== 'open') return;
    counters.congestionMarks++;
    this.congestion.onCongestion(now, 'ecn', this.inFlight);
  }

  private informCongestion(): void {
    const { env, rtt, peer } = this.tcb;
    sample.now = env.now;
    if (sample.rtt === Infinity) sample.rtt = 0;
    sample.smoothedRtt = rtt.smoothed;
    sample.inFlight = this.inFlight;
    sample.lostBytes = this.recovery.newlyLost;
    sample.inRecovery = this.recovery.phase !== 'open';
    this.recovery.newlyLost = 0;
    this.rate.finish(sample, rtt.minimum);
    this.congestion.segmentSize = this.segmentSize;
    this.congestion.onAck(sample);
    if (this.recovery.phase !== 'timeout') peer.onAck(sample);
  }

  private pacedRoom(): number {
    const { congestion, segmentSize, inFlight, pacer } = this;
    const segments =
      inFlight === 0 ? Math.max(1, congestion.window / segmentSize) : (congestion.window - inFlight) / segmentSize;
    if (!(segments >= 1)) return 0;
    if (pacer.readyAt > this.tcb.env.now) {
      this.wakeAt(pacer.readyAt);
      return 0;
    }
    return Math.min(Math.floor(segments) * segmentSize, pacer.burstSize(this.pacingRate, segmentSize));
  }

  private wakeAt(time: number): void {
    this.paceTimer ??= this.tcb.env.timer(this);
    this.paceTimer.arm(time);
  }

  private launch(length: number): void {
    const before = this.inFlight;
    const flight = this.scoreboard.append(this.next, this.next + length);
    flight.launchedAt = this.tcb.env.now;
    this.next += length;
    this.account(flight, before);
    this.countAsBulk();
    this.recovery.onSent();
    if (this.tcb.synchronized) this.tcb.liveness.expectAnswer();
  }

  private account(flight: Flight, inFlightBefore: number): void {
    const { now } = this.tcb.env;
    const length = flight.end - flight.start;
    this.rate.onSend(now, flight, inFlightBefore === 0);
    this.congestion.onSend(now, length, inFlightBefore, this.starved);
    this.pacer.onSend(now, length, this.pacingRate);
  }

  private countAsBulk(bulk = this.next - this.una > BULK_BYTES): void {
    if (bulk !== this.bulk) this.tcb.peer.bulkSenders += bulk ? 1 : -1;
    this.bulk = bulk;
  }
}
