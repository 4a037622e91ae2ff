/** How many tests must point to dropped options. One may be plain loss. */
const DETECTION_THRESHOLD = 2;
/** Repeats closer together are the network's duplicates, not the peer's timeouts. */
const MIN_REPEAT_INTERVAL_MS = 400;

/**
 * Tells an outage from a path that passes MPTCP options on SYNs and drops every later segment that has one. The test
 * is a pair of segments, the first with the option and the second without, which commits neither end to anything.
 */
export class OptionDropDetector {
  private signs = 0;
  private pairSent = false;
  private repeatedAt = -Infinity;

  /** The dialling end has answered a repeated SYN+ACK with a pair: its third ACK, and a bare probe. */
  onPairSent(): void {
    this.pairSent = true;
  }

  /** Only the bare half of a pair was answered: had the third ACK arrived, the answer would have an option. */
  onBareAck(): 'send-pair' | 'options-dropped' | undefined {
    if (!this.pairSent) return undefined;
    this.pairSent = false;
    return ++this.signs < DETECTION_THRESHOLD ? 'send-pair' : 'options-dropped';
  }

  /** The listening end sees the peer's first data again. Returns whether to answer with a pair of acknowledgments. */
  onRepeatedData(now: number): boolean {
    if (now - this.repeatedAt < MIN_REPEAT_INTERVAL_MS) return false;
    this.repeatedAt = now;
    return ++this.signs >= DETECTION_THRESHOLD;
  }
}
