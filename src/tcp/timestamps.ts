import type { SegmentWriter } from '../packet/segment-writer.ts';
import type { Segment } from '../packet/segment.ts';
import { isBefore } from './sequence.ts';

/** TS.Recent is no longer comparable after this long (RFC 7323 section 5.5). */
const PAWS_IDLE_MS = 24 * 24 * 3600 * 1000;

export function timestampAt(now: number, offset: number): number {
  return (Math.floor(now) + offset) >>> 0;
}

/** The timestamp option's clock and echo, and protection against wrapped sequence numbers (RFC 7323). */
export class Timestamps {
  private agreed = false;
  private tsRecent = 0;
  private recentAt = 0;

  constructor(readonly offset: number) {}

  get enabled(): boolean {
    return this.agreed;
  }

  /** TS.Recent, if timestamps are in use. */
  get recent(): number | undefined {
    return this.agreed ? this.tsRecent : undefined;
  }

  /** Both ends use the option. `segment` is the peer's first. */
  enable(now: number, segment: Segment): void {
    this.agreed = true;
    this.remember(now, segment);
  }

  /** Makes the segment's timestamp, if it has one, the one to echo. */
  remember(now: number, segment: Segment): void {
    if (!segment.hasTimestamp) return;
    this.tsRecent = segment.tsValue;
    this.recentAt = now;
  }

  write(now: number, writer: SegmentWriter): void {
    writer.timestamp(timestampAt(now, this.offset), this.tsRecent);
  }

  /** A segment without the option passes: a network that starts to strip it should not end the connection. */
  isOutdated(now: number, segment: Segment): boolean {
    if (!this.agreed || !segment.hasTimestamp) return false;
    return isBefore(segment.tsValue, this.tsRecent) && now - this.recentAt < PAWS_IDLE_MS;
  }

  /** The latest time at which we can have sent the echoed value; Infinity if the segment echoes nothing. */
  echoedAt(now: number, segment: Segment): number {
    if (!this.agreed || !segment.hasTimestamp || segment.tsEcho === 0) return Infinity;
    return Math.floor(now) + 1 - ((timestampAt(now, this.offset) - segment.tsEcho) | 0);
  }
}
