import type { AckSample } from '../controller.ts';

/** Acknowledgments further apart than this, and than a round trip, show an outage rather than a rate. */
const MIN_SILENCE_MS = 100;
const SPAN_IN_SILENCES = 2;

/**
 * A link that turns much slower takes seconds to deliver what was already under way. No round trip ends meanwhile, and
 * so whatever goes by round trips would learn nothing, and flood it. This goes by the clock.
 */
export class SlowdownWatch {
  private since = -Infinity;
  private ackedAt = -Infinity;
  private acked = 0;

  /** The path's present rate, if acknowledgments have long come steadily with no round ending; otherwise zero. */
  onAck({ now, ackedBytes, rtt, smoothedRtt }: AckSample, roundEnded: boolean): number {
    const silence = Math.max(MIN_SILENCE_MS, smoothedRtt);
    // With no round-trip sample, it may be an old copy that seems to end the round.
    const steady = !(roundEnded && rtt > 0) && now - this.ackedAt < silence;
    this.ackedAt = now;
    this.acked += ackedBytes;
    if (steady && now - this.since < SPAN_IN_SILENCES * silence) return 0;
    const rate = steady ? this.acked / (now - this.since) : 0;
    this.since = now;
    this.acked = 0;
    return rate;
  }
}
