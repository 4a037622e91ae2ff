const INITIAL_RTO = 1000;
const RTO_AFTER_SYN_TIMEOUT = 3000;
/** RFC 6298 advises a second. Like Linux we go lower, since a spurious timeout is detected and undone. */
const MIN_VARIANCE_TERM = 200;
export const MAX_RTO = 60_000;
const UNKNOWN_RTT = 100;
/** A clock too coarse to see the round trip must not yield zero. */
const MIN_SAMPLE = 0.01;
/** What a peer may add by delaying its acknowledgment of a lone segment. */
export const ACK_DELAY_MS = 50;

/** Round-trip time and the retransmission timeout (RFC 6298). */
export class RttEstimator {
  smoothed = UNKNOWN_RTT;
  variation = UNKNOWN_RTT / 2;
  minimum = Infinity;
  samples = 0;
  private synTimedOut = false;
  private basis: 'nothing' | 'guess' | 'samples' = 'nothing';

  private get known(): boolean {
    return this.basis !== 'nothing';
  }

  get rto(): number {
    if (this.synTimedOut && this.basis !== 'samples') return RTO_AFTER_SYN_TIMEOUT;
    if (!this.known) return INITIAL_RTO;
    return Math.min(MAX_RTO, this.smoothed + Math.max(MIN_VARIANCE_TERM, 4 * this.variation));
  }

  /** A value that the first real sample replaces whole. */
  guess(rtt: number): void {
    this.smoothed = rtt;
    this.variation = rtt / 2;
    this.basis = 'guess';
  }

  /** A guess from a time that may include more than the round trip. */
  guessAtMost(bound: number): void {
    this.guess(this.known ? Math.min(this.smoothed, bound) : bound);
  }

  /** The handshake timed out, which may mean a very long path (RFC 6298 rule 5.7). */
  onSynTimeout(): void {
    this.synTimedOut = true;
  }

  sample(measured: number): void {
    const rtt = Math.max(MIN_SAMPLE, measured);
    this.samples++;
    this.minimum = Math.min(this.minimum, rtt);
    if (this.basis !== 'samples') {
      this.guess(rtt);
      this.basis = 'samples';
      return;
    }
    this.variation += (Math.abs(this.smoothed - rtt) - this.variation) / 4;
    this.smoothed += (rtt - this.smoothed) / 8;
  }
}
