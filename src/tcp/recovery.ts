import type { CongestionController } from '../congestion/controller.ts';
import type { TcpCounters } from './counters.ts';
import { Rack } from './rack.ts';
import { ACK_DELAY_MS, MAX_RTO, type RttEstimator } from './rtt.ts';
import type { Flight, Scoreboard } from './scoreboard.ts';
import type { SegmentSizer } from './segment-sizer.ts';

const DUP_THRESH = 3;
/** Keeps the event loop's own jitter from drawing loss probes on very short paths. */
const MIN_PROBE_TIMEOUT_MS = 10;
/** From this many timeouts in a row, every second one suspects the packets' size. */
const BLACK_HOLE_TIMEOUTS = 2;

/**
 * Marks what is lost on a scoreboard, by RACK, tail loss probes and timeouts, and tells congestion control, once an
 * episode.
 */
export class Recovery {
  private readonly rack: Rack;
  private episode: 'open' | 'fast' | 'timeout' = 'open';
  /** Bytes taken as lost that congestion control has not heard of. */
  private newlyLost = 0;
  private retransmitAtOnce = false;
  /** Without SACK, each duplicate acknowledgment stands for a segment that has left the network. */
  private duplicateAcks = 0;
  private deadline = Infinity;
  private waitingFor: 'reordering' | 'probe' | 'timeout' = 'timeout';
  private timeoutAt = Infinity;
  private backoff = 1;
  private timeouts = 0;
  /** The episode ends when this is acknowledged. */
  private recoveryPoint = 0;
  /** The episode's first retransmission, and the retransmitted bytes not yet reported as duplicates. */
  private firstResentAt = Infinity;
  private unexplained = 0;
  private undoFrom = Infinity;
  /** TLP.end_seq; zero when no probe is out. */
  private probeEnd = 0;
  /** How many round trips had been measured at the last probe. The handshake counts even if it gave only a guess. */
  private samplesAtProbe = -1;
  /** When congestion control last heard of a loss. */
  private reportedAt = 0;
  private congestion!: CongestionController;
  private sack = false;
  private started = false;

  constructor(
    private readonly scoreboard: Scoreboard,
    private readonly rtt: RttEstimator,
    private readonly sizer: SegmentSizer,
    private readonly counters: TcpCounters,
  ) {
    this.rack = new Rack(rtt);
  }

  get due(): number {
    return this.deadline;
  }

  get phase(): 'open' | 'fast' | 'timeout' {
    return this.episode;
  }

  /** The timer has run out, and nothing new has been acknowledged since. */
  get backedOff(): boolean {
    return this.timeouts > 0;
  }

  /** The next retransmission does not wait for the congestion window. */
  get urgent(): boolean {
    return this.retransmitAtOnce;
  }

  /** The bytes taken to be in the network: "pipe" in RFC 6675. */
  get inFlight(): number {
    const { inFlight } = this.scoreboard;
    return this.duplicateAcks ? Math.max(0, inFlight - this.duplicateAcks * this.sizer.size) : inFlight;
  }

  /** The handshake is over. No timer runs before this, even if data has been sent. */
  start(now: number, congestion: CongestionController, sack: boolean): void {
    this.congestion = congestion;
    this.sack = sack;
    this.started = true;
    this.restartTimeout(now);
    this.armProbeOrTimeout(now);
  }

  onSent(now: number): void {
    if (this.timeoutAt === Infinity) this.restartTimeout(now);
    if (this.waitingFor !== 'reordering') this.armProbeOrTimeout(now);
  }

  onRepaired(now: number, start: number, bytes: number): void {
    const atHead = start === this.scoreboard.una;
    this.retransmitAtOnce = false;
    this.unexplained += bytes;
    // The next echo speaks of this retransmission only if no earlier hole is still being repaired.
    if (this.firstResentAt === Infinity) this.firstResentAt = atHead ? now : -Infinity;
    // A repair of the first byte has a whole timeout to arrive in, or the timer would overtake it and give up on all.
    if (atHead) this.restartTimeout(now);
    this.onSent(now);
  }

  onDelivered(now: number, flight: Flight, end: number, echoedAt: number): void {
    this.rack.onDelivered(now, flight, end, echoedAt);
  }

  /** D-SACK (RFC 2883): once every retransmission of the episode has proved needless, so was the episode. */
  onDuplicateSack(now: number, start: number, end: number): void {
    this.counters.duplicateSacks++;
    if (end === this.probeEnd) {
      this.probeEnd = 0;
      return;
    }
    if (start < this.undoFrom) return;
    this.rack.onDuplicateSack(this.scoreboard.una, this.scoreboard.next);
    this.unexplained -= end - start;
    if (this.unexplained <= 0) this.undo(now);
  }

  /** For peers whose SACKs are absent or unusable (RFC 5681 section 3.2). */
  onDuplicateAck(now: number): void {
    if (++this.duplicateAcks === DUP_THRESH && this.episode === 'open') this.loseFirstSegment(now);
  }

  /** SND.UNA has moved. `echoedAt` is as for `Rack.onDelivered`, and undefined if the segment had no timestamp. */
  onProgress(now: number, echoedAt: number | undefined): void {
    const { una } = this.scoreboard;
    const counting = this.duplicateAcks > 0 || !this.sack;
    this.backoff = 1;
    this.timeouts = this.duplicateAcks = 0;
    this.restartTimeout(now);
    // RFC 3522: the echo shows that the original arrived, not the retransmission.
    if (this.episode !== 'open' && echoedAt !== undefined && this.firstResentAt < Infinity) {
      if (echoedAt < this.firstResentAt) this.undo(now);
      this.firstResentAt = -Infinity;
    }
    // RFC 8985 section 7.4.2: no D-SACK came for the probe, so it repaired a loss.
    if (this.probeEnd && una > this.probeEnd) {
      this.probeEnd = 0;
      this.congestion.onCongestion(now, 'loss', this.inFlight);
      this.congestion.onRecovered(now);
    }
    if (this.episode === 'open') return;
    if (una >= this.recoveryPoint) this.endEpisode(now);
    else if (counting && this.episode === 'fast') this.loseFirstSegment(now);
  }

  /** RFC 8985 section 6.2, step 5. */
  detectLosses(now: number): void {
    const { scoreboard, rack } = this;
    const window = rack.reorderingWindow(this.episode !== 'open' || scoreboard.sacked >= DUP_THRESH * this.sizer.size);
    for (let flight = scoreboard.oldest; flight; flight = scoreboard.oldest) {
      const deadline = rack.deadline(flight, window);
      if (deadline <= now) {
        this.lose(now, flight);
      } else if (deadline < this.timeoutAt) {
        this.waitingFor = 'reordering';
        this.deadline = deadline;
        return;
      } else {
        break;
      }
    }
    this.armProbeOrTimeout(now);
  }

  /** The bytes taken as lost since the last call. */
  takeNewlyLost(): number {
    const { newlyLost } = this;
    this.newlyLost = 0;
    return newlyLost;
  }

  /** The peer has been heard after a silence, so waiting out a long back-off would be pointless. */
  cancelBackoff(now: number): void {
    if (this.backoff <= 2) return;
    this.backoff = 1;
    this.timeoutAt = now;
    this.armProbeOrTimeout(now);
  }

  /** Returns where the segment starts that is to be sent as a tail loss probe, if one is. */
  onTimer(now: number, peerWindow: number): number | undefined {
    if (this.waitingFor === 'probe') return this.chooseProbe(now);
    if (this.waitingFor === 'reordering') this.detectLosses(now);
    else this.onTimeout(now, peerWindow);
    return undefined;
  }

  private loseFirstSegment(now: number): void {
    const { scoreboard } = this;
    if (scoreboard.first?.state !== 'inFlight') return;
    this.lose(now, scoreboard.isolate(scoreboard.una, scoreboard.una + this.sizer.size));
    this.retransmitAtOnce = true;
  }

  private lose(now: number, flight: Flight): void {
    if (!this.sizer.onLost(now, flight)) {
      this.newlyLost += flight.end - flight.start;
      if (this.episode === 'open') {
        this.counters.fastRecoveries++;
        this.beginEpisode('fast');
        this.reportLoss(now);
      } else if (this.episode === 'fast' && flight.retransmitted && flight.sentAt >= this.reportedAt) {
        // RFC 8985 section 9.3: a lost repair is a second sign of congestion, and rules out an undo.
        this.undoFrom = Infinity;
        this.reportLoss(now);
      }
    }
    this.scoreboard.markLost(flight);
  }

  private reportLoss(now: number): void {
    this.reportedAt = now;
    this.congestion.onCongestion(now, 'loss', this.inFlight);
  }

  private beginEpisode(kind: 'fast' | 'timeout'): void {
    if (this.episode === 'open') {
      this.undoFrom = this.scoreboard.una;
      this.unexplained = 0;
      this.firstResentAt = Infinity;
    }
    this.episode = kind;
    this.recoveryPoint = this.scoreboard.next;
    this.probeEnd = 0;
    this.retransmitAtOnce = true;
  }

  private endEpisode(now: number): void {
    this.episode = 'open';
    this.retransmitAtOnce = false;
    this.rack.onRecoveryEnd();
    this.congestion.onRecovered(now);
  }

  private undo(now: number): void {
    if (this.undoFrom === Infinity) return;
    this.undoFrom = Infinity;
    this.counters.spuriousRecoveries++;
    if (this.episode !== 'open') {
      this.scoreboard.forgetLosses();
      this.endEpisode(now);
    }
    this.congestion.onUndo();
  }

  private restartTimeout(now: number): void {
    const running = this.started && this.scoreboard.una < this.scoreboard.next;
    this.timeoutAt = running ? now + Math.min(MAX_RTO, this.rtt.rto * this.backoff) : Infinity;
  }

  /** RFC 8985 section 7.2. */
  private armProbeOrTimeout(now: number): void {
    let probeAt = Infinity;
    const mayProbe = !this.probeEnd && this.sack && this.rtt.samples > this.samplesAtProbe;
    if (this.timeoutAt < Infinity && this.episode === 'open' && mayProbe) {
      const delay = this.scoreboard.inFlight <= this.sizer.size ? ACK_DELAY_MS : 0;
      probeAt = now + Math.max(MIN_PROBE_TIMEOUT_MS, 2 * this.rtt.smoothed) + delay;
    }
    this.waitingFor = probeAt < this.timeoutAt ? 'probe' : 'timeout';
    this.deadline = Math.min(probeAt, this.timeoutAt);
  }

  /** RFC 8985 section 7.3. New data is the scheduler's to place, so the probe always repeats the last segment. */
  private chooseProbe(now: number): number | undefined {
    const last = this.scoreboard.lastUndelivered();
    this.probeEnd = last?.end ?? this.scoreboard.next;
    this.samplesAtProbe = this.rtt.samples;
    this.restartTimeout(now);
    this.armProbeOrTimeout(now);
    if (!last) return undefined;
    this.counters.lossProbes++;
    return Math.max(last.start, last.end - this.sizer.size);
  }

  /** RFC 6298 section 5. */
  private onTimeout(now: number, peerWindow: number): void {
    const { scoreboard } = this;
    this.counters.timeouts++;
    if (this.timeouts++ === 0) this.congestion.onTimeout(now, this.inFlight);
    if (this.timeouts % BLACK_HOLE_TIMEOUTS === 0 && peerWindow > 0) this.sizer.retreat();
    this.beginEpisode('timeout');
    this.duplicateAcks = 0;
    if (scoreboard.first?.state === 'sacked') scoreboard.forgetSacks();
    while (scoreboard.oldest) this.lose(now, scoreboard.oldest);
    this.backoff *= 2;
    this.restartTimeout(now);
    this.armProbeOrTimeout(now);
  }
}
