/** A token bucket that holds one second's worth. */
export class TokenBucket {
  private spent = 0;
  private at = -Infinity;

  take(now: number, perSecond: number): boolean {
    this.spent = Math.max(0, this.spent - ((now - this.at) * perSecond) / 1000);
    this.at = now;
    if (this.spent + 1 > perSecond) return false;
    this.spent++;
    return true;
  }

  /** Gives back a token that was taken. */
  refund(): void {
    this.spent = Math.max(0, this.spent - 1);
  }
}
