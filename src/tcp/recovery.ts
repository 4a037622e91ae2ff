import type { Segment } from '../packet/segment.ts';
import type { Timer } from './environment.ts';
import { Rack } from './rack.ts';
import { MAX_RTO } from './rtt.ts';
import type { Flight } from './scoreboard.ts';
import type { Sender } from './sender.ts';
import type { Tcb } from './tcb.ts';

const DUP_THRESH = 3;
/** What a peer may add by delaying its acknowledgment of a lone segment. */
export const ACK_DELAY_MS = 50;
/** Keeps the event loop's own jitter from drawing loss probes on very short paths. */
const MIN_PROBE_TIMEOUT = 10;
/** From this many timeouts in a row, every second one suspects the packets' size. */
const BLACK_HOLE_TIMEOUTS = 2;

/** Decides what is lost, by RACK, tail loss probes and timeouts, and tells congestion control, once an episode. */
export class Recovery {
  readonly rack: Rack;
  phase: 'open' | 'fast' | 'timeout' = 'open';
  /** Bytes taken as lost that congestion control has not heard of. */
  newlyLost = 0;
  /** The next retransmission does not wait for the congestion window. */
  urgent = false;
  /** Without SACK, each duplicate acknowledgment stands for a segment that has left the network. */
  duplicateAcks = 0;
  private readonly timer: Timer;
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

  constructor(
    private readonly tcb: Tcb,
    private readonly sender: Sender,
  ) {
    this.rack = new Rack(tcb.rtt);
    this.timer = tcb.env.timer(this);
  }

  onSent(): void {
    if (this.timeoutAt === Infinity) this.restartTimeout();
    if (this.waitingFor !== 'reordering') this.armProbeOrTimeout();
  }

  onResent(start: number, bytes: number): void {
    this.urgent = false;
    this.unexplained += bytes;
    // The next echo speaks of this retransmission only if no earlier hole is still being repaired.
    if (this.firstResentAt === Infinity) this.firstResentAt = start === this.sender.una ? this.tcb.env.now : -Infinity;
    // A repair of the first byte has a whole timeout to arrive in, or the timer would overtake it and give up on all.
    if (start === this.sender.una) this.restartTimeout();
    this.onSent();
  }

  /** D-SACK (RFC 2883): once every retransmission of the episode has proved needless, so was the episode. */
  onDuplicateSack(start: number, end: number): void {
    this.tcb.env.counters.duplicateSacks++;
    if (end === this.probeEnd) {
      this.probeEnd = 0;
      return;
    }
    if (start < this.undoFrom) return;
    this.rack.onDuplicateSack(this.sender.una, this.sender.next);
    this.unexplained -= end - start;
    if (this.unexplained <= 0) this.undo();
  }

  /** For peers whose SACKs are absent or unusable (RFC 5681 section 3.2). */
  onDuplicateAck(): void {
    if (++this.duplicateAcks === DUP_THRESH && this.phase === 'open') this.loseFirstSegment();
  }

  /** `echoedAt` is as for `Rack.onDelivered`; `progress` says that SND.UNA moved. */
  onAck(segment: Segment, progress: boolean, echoedAt: number): void {
    if (progress) this.onProgress(segment, echoedAt);
    this.detectLosses();
  }

  /** The peer has been heard after a silence, so waiting out a long back-off would be pointless. */
  hurry(): void {
    if (this.backoff <= 2) return;
    this.backoff = 1;
    this.timeoutAt = this.tcb.env.now;
    this.armProbeOrTimeout();
  }

  /** Sends everything again without taking it for congestion: it was too large, or came before its SYN+ACK. */
  resendAll(): void {
    const { scoreboard } = this.sender;
    while (scoreboard.oldest) scoreboard.markLost(scoreboard.oldest);
    this.tcb.owner.wake();
  }

  /** Starts the timers for what was sent before the handshake ended. */
  start(): void {
    this.restartTimeout();
    this.armProbeOrTimeout();
  }

  close(): void {
    this.timer.dispose();
  }

  onTimer(): void {
    if (this.waitingFor === 'reordering') this.detectLosses();
    else if (this.waitingFor === 'probe') this.sendProbe();
    else this.onTimeout();
    this.tcb.owner.wake();
  }

  private onProgress(segment: Segment, echoedAt: number): void {
    const { sender } = this;
    const counting = this.duplicateAcks > 0 || !this.tcb.agreed.sack;
    this.backoff = 1;
    this.timeouts = this.duplicateAcks = 0;
    this.restartTimeout();
    // RFC 3522: the echo shows that the original arrived, not the retransmission.
    if (this.phase !== 'open' && segment.hasTimestamp && this.firstResentAt < Infinity) {
      if (echoedAt < this.firstResentAt) this.undo();
      this.firstResentAt = -Infinity;
    }
    // RFC 8985 section 7.4.2: no D-SACK came for the probe, so it repaired a loss.
    if (this.probeEnd && sender.una > this.probeEnd) {
      this.probeEnd = 0;
      sender.congestion.onCongestion(this.tcb.env.now, 'loss', sender.inFlight);
      sender.congestion.onRecovered(this.tcb.env.now);
    }
    if (this.phase === 'open') return;
    if (sender.una >= this.recoveryPoint) this.endEpisode();
    else if (counting && this.phase === 'fast') this.loseFirstSegment();
  }

  private detectLosses(): void {
    const { scoreboard, segmentSize } = this.sender;
    const window = this.rack.reorderingWindow(this.phase !== 'open' || scoreboard.sacked >= DUP_THRESH * segmentSize);
    for (let flight = scoreboard.oldest; flight; flight = scoreboard.oldest) {
      const deadline = this.rack.deadline(flight, window);
      if (deadline <= this.tcb.env.now) {
        this.lose(flight);
      } else if (deadline < this.timeoutAt) {
        this.waitingFor = 'reordering';
        return this.timer.arm(deadline);
      } else {
        break;
      }
    }
    this.armProbeOrTimeout();
  }

  private loseFirstSegment(): void {
    const { scoreboard, una, segmentSize } = this.sender;
    if (scoreboard.first?.state !== 'inFlight') return;
    this.lose(scoreboard.isolate(una, una + segmentSize));
    this.urgent = true;
  }

  private lose(flight: Flight): void {
    const { sender } = this;
    if (!sender.mtuProbe.onLost(flight)) {
      this.newlyLost += flight.end - flight.start;
      if (this.phase === 'open') {
        this.tcb.env.counters.fastRecoveries++;
        this.beginEpisode('fast');
        this.reportLoss();
      } else if (this.phase === 'fast' && flight.retransmitted && flight.sentAt >= this.reportedAt) {
        // RFC 8985 section 9.3: a lost repair is a second sign of congestion, and rules out an undo.
        this.undoFrom = Infinity;
        this.reportLoss();
      }
    }
    sender.scoreboard.markLost(flight);
  }

  private reportLoss(): void {
    this.reportedAt = this.tcb.env.now;
    this.sender.congestion.onCongestion(this.reportedAt, 'loss', this.sender.inFlight);
  }

  private beginEpisode(phase: 'fast' | 'timeout'): void {
    if (this.phase === 'open') {
      this.undoFrom = this.sender.una;
      this.unexplained = 0;
      this.firstResentAt = Infinity;
    }
    this.phase = phase;
    this.recoveryPoint = this.sender.next;
    this.probeEnd = 0;
    this.urgent = true;
  }

  private endEpisode(): void {
    this.phase = 'open';
    this.urgent = false;
    this.rack.onRecoveryEnd();
    this.sender.congestion.onRecovered(this.tcb.env.now);
  }

  private undo(): void {
    if (this.undoFrom === Infinity) return;
    this.undoFrom = Infinity;
    this.tcb.env.counters.spuriousRecoveries++;
    if (this.phase !== 'open') {
      this.sender.scoreboard.forgetLosses();
      this.endEpisode();
    }
    this.sender.congestion.onUndo();
  }

  private restartTimeout(): void {
    const outstanding = this.sender.una < this.sender.next && this.tcb.synchronized;
    this.timeoutAt = outstanding ? this.tcb.env.now + Math.min(MAX_RTO, this.tcb.rtt.rto * this.backoff) : Infinity;
  }

  /** RFC 8985 section 7.2. */
  private armProbeOrTimeout(): void {
    const { scoreboard, segmentSize } = this.sender;
    let probeAt = Infinity;
    const mayProbe = !this.probeEnd && this.tcb.agreed.sack && this.tcb.rtt.samples > this.samplesAtProbe;
    if (this.timeoutAt < Infinity && this.phase === 'open' && mayProbe) {
      const delay = scoreboard.inFlight <= segmentSize ? ACK_DELAY_MS : 0;
      probeAt = this.tcb.env.now + Math.max(MIN_PROBE_TIMEOUT, 2 * this.tcb.rtt.smoothed) + delay;
    }
    this.waitingFor = probeAt < this.timeoutAt ? 'probe' : 'timeout';
    this.timer.arm(Math.min(probeAt, this.timeoutAt));
  }

  /** RFC 8985 section 7.3. New data is the scheduler's to place, so the probe always repeats the last segment. */
  private sendProbe(): void {
    const { scoreboard, segmentSize } = this.sender;
    const last = scoreboard.lastUndelivered();
    this.probeEnd = last?.end ?? this.sender.next;
    this.samplesAtProbe = this.tcb.rtt.samples;
    this.restartTimeout();
    this.armProbeOrTimeout();
    if (!last) return;
    this.tcb.env.counters.lossProbes++;
    this.sender.resend(Math.max(last.start, last.end - segmentSize), segmentSize);
  }

  /** RFC 6298 section 5. */
  private onTimeout(): void {
    const { sender, tcb } = this;
    const { scoreboard } = sender;
    tcb.env.counters.timeouts++;
    if (this.timeouts++ === 0) sender.congestion.onTimeout(tcb.env.now, sender.inFlight);
    if (this.timeouts % BLACK_HOLE_TIMEOUTS === 0 && sender.window > 0) sender.mtuProbe.suspectBlackHole();
    this.beginEpisode('timeout');
    this.duplicateAcks = 0;
    if (scoreboard.first?.state === 'sacked') scoreboard.forgetSacks();
    while (scoreboard.oldest) this.lose(scoreboard.oldest);
    this.backoff *= 2;
    this.restartTimeout();
    this.armProbeOrTimeout();
  }
}
