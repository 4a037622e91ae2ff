/** A token bucket of bytes, which starts full. */
export class Allowance {
  private spent = 0;
  private at = -Infinity;

  constructor(
    private readonly bytesPerMs: number,
    private readonly depth: number,
  ) {}

  isFull(now: number): boolean {
    return this.spent <= (now - this.at) * this.bytesPerMs;
  }

  /** False, with the bucket left empty, if it did not hold that much. */
  take(now: number, bytes: number): boolean {
    const spent = Math.max(0, this.spent - (now - this.at) * this.bytesPerMs) + bytes;
    this.spent = Math.min(spent, this.depth);
    this.at = now;
    return spent <= this.depth;
  }
}
