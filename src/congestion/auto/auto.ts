// The default. Like BBR it paces by the measured rate, so random loss costs it nothing, and it probes for more while
// the path shows no queue. Once a queue stands, the rate delivered is its share, and it steers that queue toward a few
// milliseconds. The faster a flow, the shorter the queue it allows, so flows converge on equal shares; subflows at one
// bottleneck go by their summed rate, and so converge on one share between them.
import type { Contest } from './competitive-window.ts';
import type { AckSample, CongestionAlgorithm, Ensemble, SubflowStart } from '../controller.ts';
import { Coupling, type Member } from '../coupling.ts';
import { ModelController, STARTUP_GAIN } from '../model-controller.ts';
import { Rivalry } from './competition-detector.ts';
import { SlowdownWatch } from './slowdown.ts';

type State = 'startup' | 'cruise' | 'probe' | 'probe-rtt';

const PROBE_GAIN = 1.25;
const MAX_CRUISE_GAIN = 1.1;
const MIN_CRUISE_GAIN = 0.75;
/** A probe goes on while each round raises the rate by this factor. */
const PROBE_GROWTH = 1.1;
/** Rounds with no queue before a probe; more if the last one ended in loss. */
const CALM_ROUNDS = 3;
const CALM_ROUNDS_AFTER_LOSS = 10;
/** The queue to keep is the first, plus the second at 30 Mbit/s, which goes with the inverse square root of the rate. */
const LEAST_TARGET_MS = 1.5;
const SCALED_TARGET_MS = 4;
const SCALED_AT_RATE = 3750;
/** Loss beyond this is not noise: a shallow buffer, a policer or a link that has slowed. */
const HEAVY_LOSS = 0.1;
/** Short of this, with no queue, the loss may still be a bad radio's, and slowing down would not lessen it. */
const POLICED_LOSS = 0.25;
const MIN_RTT_LIFE_MS = 10_000;
/** After this many rounds of yielding in vain, the least delay is measured again. */
const DOUBT_ROUNDS = 5;
/** The queue that a probe builds is gone after this many rounds. */
const OWN_QUEUE_ROUNDS = 2;
const DRAIN_ROUNDS = 2;
const MAX_DRAIN_ROUNDS = 6;
/** A coupled subflow this many times as fast is not slowed for our measurement: it would lose more than we carry. */
const MAX_DRAINED_PEER = 8;
/** A drain that leaves the ensemble this much of its rate has not yet taken hold. */
const UNDRAINED_RATE = 0.75;
/** Flows that share a queue make this much jitter for each other, as a part of the target. */
const SHARED_JITTER = 0.25;

class Auto extends ModelController {
  private state: State = 'startup';
  private roundsInState = 0;
  private calmRounds = 0;
  private queuedRounds = 0;
  private policedRounds = 0;
  private probedRate = 0;
  /** The best rate since the least delay was last measured. */
  private peakRate = 0;
  private rttBeforeProbe = 0;
  private ensembleRateBeforeProbe = 0;
  private drainedAt = -Infinity;
  /** Made once the subflow has filled its path. */
  private slowdown: SlowdownWatch | undefined;
  private marked = false;
  private ackedAt = -Infinity;
  private target = SCALED_TARGET_MS;
  /** This subflow's part of one flow. */
  private share = 1;
  private readonly warmRate: number;
  private readonly ensemble: Ensemble;
  private readonly rivalry: Rivalry;
  private readonly member: Member<Auto>;

  constructor(
    start: SubflowStart,
    private readonly coupling: Coupling<Auto>,
  ) {
    super(start);
    this.warmRate = this.gain < 2 ? this.model.rate : 0;
    this.ensemble = start.ensemble;
    this.rivalry = new Rivalry(start.ensemble);
    this.member = coupling.join(this);
  }

  /** The added delay that is put down to the radio. */
  private get jitter(): number {
    return Math.max(0, this.model.jitter.ms - SHARED_JITTER * this.target);
  }

  onSend(_now: number, _bytes: number, inFlight: number): void {
    // The pace makes a restart from the initial window needless, and an idle path has no queue left to drain.
    if (inFlight === 0) this.gain = Math.max(1, this.gain);
  }

  onCongestion(now: number, signal: 'loss' | 'ecn', inFlight: number): void {
    const { model } = this;
    if (signal === 'ecn') this.marked = true;
    model.jitter.onCongestion();
    // Random loss strikes at any queue, but a buffer overflows only when it is full.
    if (model.queue > 2 * this.target) {
      if (this.state === 'startup' && model.maxRate.value > 0) model.assumedRate = 0;
      if (this.state === 'cruise' && this.roundsInState > OWN_QUEUE_ROUNDS)
        this.rivalry.suspect(now, this.fairPart(inFlight));
    }
    if (signal === 'ecn' || model.queue > this.target / 2) this.rivalry.contest?.onCongestion(now, this.segmentSize);
  }

  override close(): void {
    this.coupling.leave(this.member);
  }

  protected steer(sample: AckSample, roundEnded: boolean): number {
    const { model, target } = this;
    this.ackedAt = sample.now;
    this.coupling.onAck(this.member, sample);
    if (roundEnded) this.endRound(sample);
    this.followSlowdown(sample, roundEnded);
    if (this.ensemble.drainAt > this.drainedAt) this.joinDrain(sample);
    const { pipe } = model;
    const { jitter } = this;
    const queue = Math.max(0, model.queue - jitter);
    const { contest } = this.rivalry;
    if (contest) {
      this.gain = (PROBE_GAIN * contest.window) / sample.smoothedRtt / model.rate;
      return contest.window;
    }
    const full = pipe + model.rate * (target + jitter) + model.aggregation + 2 * this.segmentSize;
    if (this.state === 'startup') {
      // A warm start has been told the rate, and speeds up only once the path has delivered more.
      const told = model.rounds < 4 && model.maxRate.value < PROBE_GROWTH * this.warmRate;
      if (queue > Math.max(target, model.minRtt / 4)) this.gain = 1;
      else this.gain = told ? PROBE_GAIN : STARTUP_GAIN;
      return Math.max(this.window, full + pipe);
    }
    if (this.state === 'probe-rtt') {
      this.gain = 0.5;
      return pipe / 2;
    }
    if (this.state === 'probe' && queue < target) this.gain = this.roundsInState < 2 ? PROBE_GAIN : 2;
    else
      this.gain = Math.max(
        MIN_CRUISE_GAIN,
        Math.min(MAX_CRUISE_GAIN, 1 + (target - queue) / (2 * (model.minRtt + target + queue))),
      );
    return full + pipe * (Math.max(PROBE_GAIN, this.gain) - 1);
  }

  private endRound(sample: AckSample): void {
    const { model, ensemble, rivalry } = this;
    const { lastRound } = model;
    const overflowed = this.marked || (lastRound.lossRatio > HEAVY_LOSS && lastRound.lost > 4 * this.segmentSize);
    const queue = lastRound.minRtt < Infinity ? lastRound.minRtt - model.minRtt - this.jitter : 0;
    const standing = queue > this.target / 2;
    this.marked = false;
    this.roundsInState++;
    this.divideWithPeers();
    if (this.state === 'probe-rtt') return this.reviewDrain(sample);
    if (this.state === 'startup') {
      this.queuedRounds = standing && !lastRound.appLimited ? this.queuedRounds + 1 : 0;
      if (!this.stoppedGrowing() && this.queuedRounds < 2 && !(overflowed && model.maxRate.value > 0)) return;
      model.assumedRate = 0;
      this.enter('cruise');
    }
    if (model.pathHasLengthened(4 * this.target)) return this.acceptLongerPath();
    this.policedRounds = overflowed && lastRound.lossRatio > POLICED_LOSS ? this.policedRounds + 1 : 0;
    if (!standing && this.policedRounds < 2) model.unpin();
    else if (!lastRound.appLimited) model.pinToDelivered();
    if (queue > this.target) rivalry.onLongQueue(sample.now, this.fairPart(sample.inFlight));
    if (rivalry.contest) return this.compete(rivalry.contest, sample);

    ensemble.minRtt = model.minRtt;
    ensemble.minRttAt = sample.now;
    this.peakRate = Math.max(this.peakRate, model.rate);
    this.queuedRounds = queue > this.target ? this.queuedRounds + 1 : 0;
    if (queue <= this.target) rivalry.onShortQueue();
    if (queue < 0.5) model.minRttAt = sample.now;
    if (overflowed) this.calmRounds = CALM_ROUNDS - CALM_ROUNDS_AFTER_LOSS;
    else this.calmRounds = standing ? Math.min(0, this.calmRounds + 1) : this.calmRounds + 1;

    const yieldedInVain =
      this.queuedRounds >= DOUBT_ROUNDS && (queue > 2 * this.target || model.rate < 0.85 * this.peakRate);
    if (yieldedInVain || sample.now - model.minRttAt > MIN_RTT_LIFE_MS) {
      // A sender with little to say has no queue of its own to drain.
      if (lastRound.appLimited) model.forgetMinRtt();
      else if (sample.now - ensemble.drainAt > DOUBT_ROUNDS * sample.smoothedRtt) {
        for (const peer of this.member.peers) {
          if (peer.model.rate <= MAX_DRAINED_PEER * model.rate) peer.ensemble.drainAt = sample.now;
        }
      }
    } else if (this.state === 'probe') {
      const spent = this.roundsInState >= 2 && model.rate < this.probedRate * PROBE_GROWTH;
      if (overflowed || standing || spent) this.enter('cruise');
    } else if (this.calmRounds >= CALM_ROUNDS && !lastRound.appLimited) {
      model.maxRate.advance();
      this.enter('probe');
    }
    this.probedRate = model.rate;
  }

  private followSlowdown(sample: AckSample, roundEnded: boolean): void {
    const { model } = this;
    if (!sample.appLimited) this.slowdown ??= new SlowdownWatch();
    const rate = this.slowdown?.onAck(sample, roundEnded) ?? 0;
    if (rate === 0 || rate > model.rate / 2) return;
    model.assumedRate = 0;
    model.pin(rate);
    this.peakRate = 0;
    this.rivalry.contest = undefined;
    this.enter('cruise');
  }

  /** What was yielded to the new delay is taken back, and the losses that it made suspect were no rival's. */
  private acceptLongerPath(): void {
    const { model } = this;
    model.minRtt = model.lastRound.minRtt;
    model.pin(Math.max(model.rate, this.peakRate));
    this.window = Math.max(this.window, model.pipe);
    this.rivalry.acquit();
    this.enter('cruise');
  }

  /** One flow among many cannot empty the queue, so all that cross it together measure together. */
  private joinDrain({ now, smoothedRtt }: AckSample): void {
    this.drainedAt = this.ensemble.drainAt;
    if (this.rivalry.contest || this.state === 'startup' || now - this.drainedAt > smoothedRtt) return;
    this.rttBeforeProbe = this.model.minRtt;
    this.ensembleRateBeforeProbe = this.model.lastRound.ensembleRate;
    this.model.forgetMinRtt();
    this.enter('probe-rtt');
  }

  /** While the ensemble delivers as much as before, the delay that remains is its own queue: no rival's, nor the path's. */
  private reviewDrain(sample: AckSample): void {
    const { model } = this;
    const delayed = model.minRtt > this.rttBeforeProbe + this.target / 2;
    const ownQueue = delayed && model.lastRound.ensembleRate > UNDRAINED_RATE * this.ensembleRateBeforeProbe;
    if (this.roundsInState < (ownQueue ? MAX_DRAIN_ROUNDS : DRAIN_ROUNDS)) return;
    if (ownQueue) model.minRtt = this.rttBeforeProbe;
    this.endRttProbe(sample);
  }

  private endRttProbe({ now, smoothedRtt }: AckSample): void {
    const { model } = this;
    const rise = model.minRtt - this.rttBeforeProbe;
    // What was yielded to a delay that would not go away is taken back.
    if (rise > this.target / 2) model.pin(Math.min(Math.max(this.peakRate, model.rate), 4 * model.rate));
    this.rivalry.onDrained(now, rise, this.target, this.fairPart(model.rate * Math.min(smoothedRtt, model.minRtt)));
    model.minRttAt = now;
    this.peakRate = 0;
    this.window = Math.max(this.window, model.pipe);
    this.enter('cruise');
  }

  /** Coupled subflows will have gained more than one flow's share while they took the queue for the path. */
  private fairPart(window: number): number {
    return window * Math.sqrt(this.share);
  }

  private compete(contest: Contest, { now, inRecovery }: AckSample): void {
    const { lastRound } = this.model;
    if (!inRecovery && !lastRound.appLimited) contest.grow(now, this.segmentSize, this.share);
    if (!contest.isOver(now, lastRound.minRtt - this.model.minRtt > this.target / 2)) return;
    this.rivalry.endContest(now);
    this.enter('cruise');
  }

  private divideWithPeers(): void {
    let total = this.model.rate;
    let count = 1;
    for (const peer of this.member.peers) {
      if (peer === this || this.ackedAt - peer.ackedAt > 1000) continue;
      total += peer.model.rate;
      count++;
    }
    this.share = 1 / count;
    this.target = LEAST_TARGET_MS + SCALED_TARGET_MS * Math.sqrt(SCALED_AT_RATE / total);
  }

  private enter(state: State): void {
    this.state = state;
    this.roundsInState = this.queuedRounds = 0;
    this.calmRounds = Math.min(0, this.calmRounds);
  }
}

export const auto: CongestionAlgorithm = () => new Coupling(Auto);
