// What BBR and its relatives measure: the path's greatest rate, its least delay, and how bursty its acknowledgments are.
import type { AckSample, SubflowStart } from './controller.ts';
import { Jitter } from './jitter.ts';
import { INITIAL_SEGMENTS, MIN_RTT_MS } from './window.ts';

/** The greatest value of the last one to two spans, where the owner says when a span ends. */
class RecentMax {
  private current = 0;
  private previous = 0;

  get value(): number {
    return Math.max(this.current, this.previous);
  }

  add(value: number): void {
    if (value > this.current) this.current = value;
  }

  /** A span without samples forgets nothing. */
  advance(): void {
    if (this.current === 0) return;
    this.previous = this.current;
    this.current = 0;
  }

  reset(value: number): void {
    this.previous = 0;
    this.current = value;
  }
}

/** What one round trip showed. */
export class Round {
  duration = 0;
  minRtt = Infinity;
  acked = 0;
  lost = 0;
  /** No sample of it tested the path. */
  appLimited = true;

  get rate(): number {
    return this.acked / Math.max(MIN_RTT_MS, this.duration);
  }

  get lossRatio(): number {
    return this.lost / Math.max(1, this.lost + this.acked);
  }

  discount(): void {
    this.lost = 0;
    this.appLimited = true;
  }

  clear(): void {
    this.acked = this.lost = 0;
    this.minRtt = Infinity;
    this.appLimited = true;
  }
}

/** An event loop sends and reads in batches, so even a path with no delay needs this much data under way. */
const HOST_DELAY_MS = 1.5;
/** Much is divided by the rate. */
const MIN_RATE = 0.1;
const AGGREGATION_ROUNDS = 5;
const MAX_AGGREGATION_MS = 100;
/** A lesser flow would not move a queue that others keep full. */
const TELLING_ROUND_BYTES = 32_000;
const LIGHTER_ROUND = 0.88;
const LITTLE_LOSS = 0.05;
const SAME_DELAY_MS = 0.6;

export class PathModel {
  readonly maxRate = new RecentMax();
  readonly jitter = new Jitter();
  minRtt: number;
  minRttAt: number;
  rounds = 0;
  round = new Round();
  lastRound = new Round();
  /** The rate to assume until the path has been tested: the initial window's, or an earlier connection's. */
  assumedRate: number;
  /** How long acknowledgments have lately queued. No other delay here includes that. */
  private returnDelay = 0;
  private distrustedRounds = 0;
  private pinnedRate = 0;
  private recentRtt = Infinity;
  private ackedAt = -Infinity;
  private readonly segmentSize: number;
  private earlierRtt = Infinity;
  private recentSince = -Infinity;
  private recentAcked = 0;
  private roundStart: number;
  private measuredRtt = false;
  private roundEnd = 0;
  /** The least delay that the last few rounds have all had, and the most that any of them carried. */
  private steadyRtt = Infinity;
  private steadyAcked = 0;
  private readonly extraAcked = new RecentMax();
  private epochStart = 0;
  private epochAcked = 0;

  constructor({ now, rtt, segmentSize, warm }: SubflowStart) {
    this.segmentSize = segmentSize;
    this.minRtt = Math.max(MIN_RTT_MS, rtt);
    this.minRttAt = this.roundStart = now;
    this.assumedRate = Math.max((INITIAL_SEGMENTS * segmentSize) / (this.minRtt + HOST_DELAY_MS), warm?.bandwidth ?? 0);
  }

  get rate(): number {
    return Math.max(MIN_RATE, this.pinnedRate || Math.max(this.maxRate.value, this.assumedRate));
  }

  /** The delay above the least that every recent sample has had. Jitter and bunched acknowledgments do not count. */
  get queue(): number {
    const recent = Math.min(this.recentRtt, this.earlierRtt);
    return recent < Infinity ? Math.max(0, recent - this.minRtt) : 0;
  }

  /** The bandwidth-delay product. */
  get pipe(): number {
    return this.rate * (this.minRtt + this.returnDelay + HOST_DELAY_MS);
  }

  /** How much more than the rate explains has lately been acknowledged at once. */
  get aggregation(): number {
    return Math.min(this.extraAcked.value, this.rate * MAX_AGGREGATION_MS);
  }

  /** Returns whether a round trip has ended, which `lastRound` then describes. */
  update(sample: AckSample): boolean {
    const { round } = this;
    round.acked += sample.ackedBytes;
    this.recentAcked += sample.ackedBytes;
    round.lost += sample.lostBytes;
    // An outage, not the path's rate, explains a round that outlasts its round trip by far.
    if (sample.now - this.roundStart > 3 * Math.max(sample.rtt, sample.smoothedRtt) + HOST_DELAY_MS) this.distrust(1);
    if (sample.rtt > 0) {
      // A silence that neither the sender's pauses nor the spacing of its packets explain.
      const silence = Math.min(sample.now - this.ackedAt, sample.ackedBytes / this.rate);
      const gap = sample.appLimited ? 0 : Math.max(0, silence - (2 * this.segmentSize) / this.rate - HOST_DELAY_MS);
      this.addRtt(sample.now, Math.max(MIN_RTT_MS, sample.rtt - sample.returnDelay), gap);
      this.returnDelay += (sample.returnDelay - this.returnDelay) / 8;
    }
    this.ackedAt = sample.now;
    if (this.distrustedRounds > 0) round.discount();
    if (sample.deliveryRate > 0) {
      const tested = !sample.appLimited && this.distrustedRounds === 0;
      if (tested) round.appLimited = false;
      if (tested || sample.deliveryRate > this.maxRate.value) this.maxRate.add(sample.deliveryRate);
    }
    this.addAggregation(sample);
    if (sample.ackedBytes === 0 || sample.priorDelivered < this.roundEnd) return false;
    this.roundEnd = sample.delivered;
    if (this.distrustedRounds > 0) this.distrustedRounds--;
    if (round.minRtt === Infinity) this.recentRtt = this.earlierRtt = Infinity;
    round.duration = sample.now - this.roundStart;
    this.roundStart = sample.now;
    if (Math.abs(round.minRtt - this.steadyRtt) < SAME_DELAY_MS)
      this.steadyAcked = Math.max(this.steadyAcked, round.acked);
    else [this.steadyRtt, this.steadyAcked] = [round.minRtt, round.acked];
    this.round = this.lastRound;
    this.round.clear();
    this.lastRound = round;
    if (++this.rounds % AGGREGATION_ROUNDS === 0) this.extraAcked.advance();
    return true;
  }

  /** Ever less has been under way, with little loss, and the added delay has stayed just the same. No queue behaves so. */
  get pathHasLengthened(): boolean {
    const { acked, appLimited, lossRatio } = this.lastRound;
    const { steadyAcked } = this;
    return (
      !appLimited && lossRatio < LITTLE_LOSS && steadyAcked > TELLING_ROUND_BYTES && acked < LIGHTER_ROUND * steadyAcked
    );
  }

  /** This round and the next few can raise the rate, but say nothing against it. */
  distrust(rounds: number): void {
    this.distrustedRounds = Math.max(this.distrustedRounds, rounds);
  }

  /** Takes this as the rate from now on, in place of the greatest recent one. */
  pin(rate: number): void {
    this.pinnedRate = rate;
  }

  /** Makes the next sample the least delay, whatever it is. */
  forgetMinRtt(): void {
    this.measuredRtt = false;
  }

  private addRtt(now: number, rtt: number, gap: number): void {
    this.round.minRtt = Math.min(this.round.minRtt, rtt);
    if (now - this.recentSince > this.minRtt / 4) {
      const surplusMs = this.recentAcked / this.rate - (now - this.recentSince);
      if (this.earlierRtt < Infinity) this.jitter.add(this.recentRtt - this.earlierRtt, surplusMs, gap);
      this.recentAcked = 0;
      this.earlierRtt = this.recentRtt;
      this.recentRtt = rtt;
      this.recentSince = now;
    }
    this.recentRtt = Math.min(this.recentRtt, rtt);
    if (this.measuredRtt && rtt > this.minRtt) return;
    this.measuredRtt = true;
    this.minRtt = rtt;
    this.minRttAt = now;
  }

  private addAggregation({ now, ackedBytes, inFlight }: AckSample): void {
    let expected = this.rate * (now - this.epochStart);
    if (this.epochAcked <= expected) {
      this.epochStart = now;
      this.epochAcked = expected = 0;
    }
    this.epochAcked += ackedBytes;
    this.extraAcked.add(Math.min(this.epochAcked - expected, inFlight + ackedBytes));
  }
}
