/** Limits how often a costly step is taken in each second: in all, and for each source. */
export class Budget {
  private readonly spentBy = new Map<string, number>();
  private spent = 0;
  private second = 0;

  constructor(
    private readonly total: number,
    private readonly perSource = total,
  ) {}

  /** False if there is nothing left. */
  spend(now: number, source = ''): boolean {
    const second = Math.floor(now / 1000);
    if (second !== this.second) {
      this.second = second;
      this.spent = 0;
      this.spentBy.clear();
    }
    const own = this.spentBy.get(source) ?? 0;
    if (this.spent >= this.total || own >= this.perSource) return false;
    this.spent++;
    this.spentBy.set(source, own + 1);
    return true;
  }
}
