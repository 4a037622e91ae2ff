// The default. One controller serves all connections over a link to a host. It paces by the measured rate, so random
// loss costs it nothing, and keeps a queue of a few milliseconds. While that queue stands, the rate delivered is its
// share; when the queue runs dry, it speeds up, more boldly with each round. Links with one bottleneck act as one flow.
import type { AckSample, CongestionAlgorithm, CongestionController, SubflowStart } from '../controller.ts';
import { Coupling, type Member } from '../coupling.ts';
import { ModelController, STARTUP_GAIN } from '../model-controller.ts';
import { INITIAL_SEGMENTS } from '../window.ts';
import { CompetitiveWindow } from './competitive-window.ts';
import { PolicerWatch } from './policer.ts';
import { QueueTarget } from './queue-target.ts';
import { RivalWatch } from './rival.ts';
import { SlowdownWatch } from './slowdown.ts';

/** The gain after so many rounds in which the queue ran dry. */
const DRY_GAINS = [1.1, 1.25, 1.5, 2, STARTUP_GAIN];
const BOLDEST = DRY_GAINS.length - 1;
const MIN_GAIN = 0.75;
/** The window leaves room for a gain between these. */
const MIN_WINDOW_GAIN = 1.25;
const MAX_WINDOW_GAIN = 2;
const MAX_AGGREGATION_MS = 30;
/** Flows that share a queue make this much jitter for each other, as a part of the target. */
const SHARED_JITTER = 0.25;
/** Beside a call no more delay than this is put down to the radio, even if the link is then not filled. */
const JITTER_BESIDE_CALL_MS = 6;
/** Loss beyond this is not noise, but a full buffer. So many rounds pass before the next try for more. */
const HEAVY_LOSS = 0.1;
const ROUNDS_AFTER_LOSS = 8;
const MIN_RTT_LIFE_MS = 10_000;
/** After this many rounds of yielding in vain, the least delay is measured again. */
const DOUBT_ROUNDS = 7;
/** A rate that has fallen with no long queue to yield to is forgotten by this factor each round. */
const UNYIELDED_DECAY = 0.9;
const DRAIN_ROUNDS = 2;
/** A coupled link this many times as fast is not slowed for our measurement: it would lose more than we carry. */
const MAX_DRAINED_PEER = 8;
/** All of a host's contests pause at multiples of this. Otherwise each would find the others' queue, for ever. */
const CONTEST_MS = 8000;
/** A loss-based rival lets a short queue run dry after each loss, but not for this long. */
const DRY_MS = 1000;
const IDLE_MS = 1000;
/** An idle path's rate is believed half as much after each such time. */
const HALF_LIFE_MS = 60_000;

class Auto extends ModelController {
  private state: 'cruise' | 'drain' | 'compete' = 'cruise';
  private roundsInState = 0;
  /** Rounds in a row with no queue, and with too long a one. */
  private dryRounds: number;
  private longRounds = 0;
  /** This link's part of one flow. */
  private share = 1;
  /** The rate before it began to yield to the present queue. */
  private unyieldedRate = 0;
  private rttBeforeDrain = 0;
  private contest: CompetitiveWindow | undefined;
  private contestPausesAt = 0;
  private queuedAt = 0;
  private marked = false;
  private besideCall = false;
  private ackedAt: number;
  private smoothedRtt: number;
  private readonly target = new QueueTarget();
  private readonly rival = new RivalWatch();
  private readonly slowdown = new SlowdownWatch();
  private policer = new PolicerWatch();
  private coupled: { readonly coupling: Coupling<Auto>; readonly member: Member<Auto> } | undefined;

  constructor(start: SubflowStart) {
    super(start);
    this.dryRounds = this.gain < 2 ? 1 : BOLDEST;
    this.ackedAt = start.now;
    this.smoothedRtt = start.rtt;
    this.model.pin(this.model.rate);
  }

  /** The added delay that is put down to the radio. */
  private get jitter(): number {
    const jitter = Math.max(0, this.model.jitter.ms - SHARED_JITTER * this.target.ms);
    return this.besideCall ? Math.min(jitter, JITTER_BESIDE_CALL_MS) : jitter;
  }

  private get peers(): readonly Auto[] {
    return this.coupled?.member.peers ?? [this];
  }

  /** A connection uses both, so they must take one share between them wherever they meet. */
  coupleWith(other: Auto): void {
    if (other === this || (this.coupled && this.coupled.coupling === other.coupled?.coupling)) return;
    if (this.coupled && !other.coupled) return other.coupleWith(this);
    this.close();
    const coupling = other.coupled?.coupling ?? new Coupling(Auto);
    for (const each of [other, this]) each.coupled ??= { coupling, member: coupling.join(each) };
  }

  report(other: CongestionController, shared: boolean): void {
    this.coupled?.coupling.report(this, other, shared);
  }

  override close(): void {
    this.coupled?.coupling.leave(this.coupled.member);
    this.coupled = undefined;
  }

  onSend(now: number, _bytes: number, inFlight: number): void {
    if (inFlight > 0) return;
    // An idle path has no queue of ours left to drain.
    this.gain = Math.max(1, this.gain);
    if (now - this.ackedAt > IDLE_MS + this.smoothedRtt) this.resume(now);
  }

  onCongestion(now: number, signal: 'loss' | 'ecn'): void {
    const { model, target } = this;
    if (signal === 'ecn') this.marked = true;
    model.jitter.onCongestion();
    target.onCongestion(model.queue);
    // Random loss strikes at any queue, but a buffer overflows only when it is full.
    if (signal === 'ecn' || model.queue > target.ms / 2)
      this.contest?.onCongestion(now, this.smoothedRtt, this.segmentSize);
  }

  /** One connection's timeout says nothing of the path while others are being answered. */
  override onTimeout(now: number): void {
    if (now - this.ackedAt > this.smoothedRtt) super.onTimeout(now);
  }

  protected steer(sample: AckSample, roundEnded: boolean): number {
    this.ackedAt = sample.now;
    this.smoothedRtt = sample.smoothedRtt;
    this.besideCall = sample.besideCall === true;
    this.coupled?.coupling.onAck(this.coupled.member, sample);
    if (roundEnded) this.endRound(sample.now);
    this.followSlowdown(sample, roundEnded);
    if (this.state === 'cruise') return this.cruise(sample);
    if (this.state === 'drain') return this.drain();
    return this.compete(this.contest!);
  }

  // Each state sets the gain and returns the window at every acknowledgment, and is reviewed once a round.

  private cruise({ deliveryRate }: AckSample): number {
    const { model, jitter } = this;
    const target = this.target.ms;
    const queue = Math.max(0, model.queue - jitter);
    if (queue < target / 2) {
      if (deliveryRate > model.rate) model.pin(Math.min(deliveryRate, this.policer.limit));
      this.gain = DRY_GAINS[Math.max(0, this.dryRounds)]!;
    } else {
      this.gain = Math.max(MIN_GAIN, 1 + (target - queue) / (2 * (model.minRtt + target + queue)));
    }
    this.gain = Math.min(this.gain, this.policer.limit / model.rate);
    const bunched = Math.min(model.aggregation, MAX_AGGREGATION_MS * model.rate);
    const spare = model.rate * (target + jitter) + bunched + 2 * this.segmentSize;
    return Math.min(MAX_WINDOW_GAIN, Math.max(MIN_WINDOW_GAIN, this.gain)) * model.pipe + spare;
  }

  private reviewCruise(now: number, queue: number, overflowed: boolean): void {
    const { model } = this;
    const target = this.target.ms;
    const { appLimited, minRtt } = model.lastRound;
    if (overflowed) this.dryRounds = -ROUNDS_AFTER_LOSS;
    else if (!appLimited) this.dryRounds = Math.min(queue > target / 2 ? 0 : BOLDEST, this.dryRounds + 1);
    if (this.policer.limit < Infinity) this.dryRounds = Math.min(0, this.dryRounds);

    this.longRounds = queue > target ? this.longRounds + 1 : 0;
    this.unyieldedRate = Math.max(model.rate, this.unyieldedRate * (this.longRounds > 0 ? 1 : UNYIELDED_DECAY));
    if (queue < 0.5) model.minRttAt = now;
    if (queue > 2 * this.target.steady && model.pathHasLengthened) {
      const before = model.minRtt;
      model.minRtt = minRtt;
      return this.onLeastDelay(now, before);
    }
    const inVain = this.longRounds >= DOUBT_ROUNDS && (queue > 2 * target || model.rate < 0.85 * this.unyieldedRate);
    if (!inVain && now - model.minRttAt < MIN_RTT_LIFE_MS) return;
    // A sender with little to say has no queue of its own to drain.
    if (appLimited) model.forgetMinRtt();
    else this.drainWithPeers(now);
  }

  /** Empties our part of the queue, so that the least delay shows. */
  private drain(): number {
    this.gain = 0.5;
    return (this.model.rate * Math.min(this.rttBeforeDrain, this.model.minRtt)) / 2;
  }

  private reviewDrain(now: number): void {
    const { model, contest, rttBeforeDrain } = this;
    if (this.roundsInState < DRAIN_ROUNDS) return;
    model.minRttAt = now;
    // The next rounds deliver what was sent at half the rate.
    model.distrust(DRAIN_ROUNDS);
    if (!contest) this.onLeastDelay(now, rttBeforeDrain);
    else if (this.rival.remains(now, rttBeforeDrain, model.minRtt, this.target.steady)) this.enterContest(now, contest);
    else this.enterCruise();
  }

  private compete(contest: CompetitiveWindow): number {
    this.gain = (MIN_WINDOW_GAIN * contest.bytes) / this.smoothedRtt / this.model.rate;
    return contest.bytes;
  }

  private reviewContest(now: number, contest: CompetitiveWindow): void {
    const { appLimited, lost, minRtt } = this.model.lastRound;
    if (!appLimited && lost === 0 && minRtt < Infinity) contest.grow(now, minRtt, this.segmentSize, this.share);
    if (minRtt > this.rival.unloadedRtt + this.target.ms / 2) this.queuedAt = now;
    if (now - this.queuedAt > DRY_MS) this.enterCruise();
    else if (now >= this.contestPausesAt) this.drainWithPeers(now);
  }

  // What all states share

  private endRound(now: number): void {
    const { model, policer } = this;
    const { lastRound } = model;
    const queue = lastRound.minRtt < Infinity ? lastRound.minRtt - model.minRtt - this.jitter : 0;
    const queued = queue > this.target.ms / 2;
    const overflowed = this.marked || (lastRound.lossRatio > HEAVY_LOSS && lastRound.lost > 2 * this.segmentSize);
    this.marked = false;
    this.roundsInState++;
    policer.onRound(lastRound, queued, this.segmentSize);
    if (this.state !== 'drain' && !lastRound.appLimited) {
      this.followDelivered(queued || this.state === 'compete' || lastRound.lossRatio > 0.5);
    }
    if (model.rate > policer.limit) model.pin(policer.limit);
    this.target.onRound(this.divideWithPeers(), model.minRtt);
    if (this.besideCall) this.target.ignoreSwing();
    if (this.state === 'cruise') this.reviewCruise(now, queue, overflowed);
    else if (this.state === 'drain') this.reviewDrain(now);
    else this.reviewContest(now, this.contest!);
  }

  /** While the path is full, the greatest recent rate overstates this flow's share of it: the mean is right. */
  private followDelivered(full: boolean): void {
    const { rate, lastRound } = this.model;
    const delivered = Math.max(lastRound.rate, rate / 4);
    if (full || delivered > rate) this.model.pin(delivered < 0.6 * rate ? delivered : (rate + delivered) / 2);
    // A round's count is off by a delayed acknowledgment, even on a steady link.
    if (full)
      this.target.onRateChange((Math.abs(delivered - rate) - (2 * this.segmentSize) / lastRound.duration) / rate);
  }

  private followSlowdown(sample: AckSample, roundEnded: boolean): void {
    const rate = this.slowdown.onAck(sample, roundEnded);
    if (rate === 0 || rate > this.model.rate / 2 || sample.appLimited) return;
    this.model.pin(rate);
    this.unyieldedRate = this.dryRounds = 0;
    this.enterCruise();
  }

  private onLeastDelay(now: number, before: number): void {
    const { model } = this;
    // A small rise explains only a small fall in the rate. The rest was the link turning slower.
    const unyieldedRate = Math.min(this.unyieldedRate, model.rate * (model.minRtt / before) ** 2);
    const verdict = this.rival.judge(now, before, model.minRtt, this.target.steady);
    if (verdict === 'rival') {
      // Coupled links will have gained more than one flow's share while they took the queue for the path.
      const rate = Math.sqrt(this.share * model.rate * unyieldedRate);
      return this.enterContest(now, new CompetitiveWindow(now, rate * model.minRtt));
    }
    // What was yielded to a delay that would not go away is taken back.
    if (verdict === 'longer') model.pin(Math.max(model.rate, unyieldedRate));
    this.enterCruise();
  }

  /** The path may have changed while it was idle, so the rate is believed less, but never less than a stranger's. */
  private resume(now: number): void {
    const { model } = this;
    const coldRate = (INITIAL_SEGMENTS * this.segmentSize) / model.minRtt;
    const belief = 2 ** ((this.ackedAt - now) / HALF_LIFE_MS);
    model.pin(Math.max(coldRate, belief * model.rate));
    this.dryRounds = belief < 0.5 ? BOLDEST : Math.max(1, this.dryRounds);
    this.gain = DRY_GAINS[this.dryRounds]!;
    this.window = Math.max(INITIAL_SEGMENTS * this.segmentSize, belief * this.window);
    this.ackedAt = now;
    this.policer = new PolicerWatch();
    this.enterCruise();
  }

  /** One link cannot empty a queue that it shares with another. */
  private drainWithPeers(now: number): void {
    for (const peer of this.peers) {
      const starting = peer !== this && peer.dryRounds === BOLDEST;
      if (peer.state === 'drain' || now - peer.ackedAt > IDLE_MS || starting) continue;
      if (peer.model.rate > MAX_DRAINED_PEER * this.model.rate) continue;
      peer.rttBeforeDrain = peer.model.minRtt;
      peer.model.forgetMinRtt();
      peer.enter('drain');
    }
  }

  /** Sets this link's share, and returns the rate of all that are active at its bottleneck. */
  private divideWithPeers(): number {
    let total = 0;
    let count = 0;
    for (const peer of this.peers) {
      if (this.ackedAt - peer.ackedAt > IDLE_MS) continue;
      total += peer.model.rate;
      count++;
    }
    this.share = 1 / count;
    return total;
  }

  private enterContest(now: number, contest: CompetitiveWindow): void {
    this.contest = contest;
    this.contestPausesAt = Math.round(now / CONTEST_MS + 1) * CONTEST_MS;
    this.queuedAt = now;
    this.window = contest.bytes;
    this.enter('compete');
  }

  private enterCruise(): void {
    this.contest = undefined;
    this.window = Math.max(this.window, this.model.pipe);
    this.enter('cruise');
  }

  private enter(state: Auto['state']): void {
    this.state = state;
    this.roundsInState = this.longRounds = 0;
  }
}

export const auto: CongestionAlgorithm = () => {
  let first: Auto | undefined;
  return {
    add: (start) => new Auto(start),
    share(controller) {
      if (controller instanceof Auto) controller.coupleWith((first ??= controller));
    },
    report(a, b, shared) {
      if (a instanceof Auto) a.report(b, shared);
    },
  };
};
