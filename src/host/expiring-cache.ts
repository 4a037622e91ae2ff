/** Answers that are cheap to keep and may go stale unannounced. All are dropped together: when old, or too many. */
export class ExpiringCache<T> {
  private readonly values = new Map<string, T>();
  private since = 0;

  constructor(
    private readonly lifetimeMs: number,
    private readonly capacity = 4096,
  ) {}

  get(key: string, find: () => T): T {
    const now = performance.now();
    if (now - this.since > this.lifetimeMs || this.values.size >= this.capacity) this.values.clear();
    if (this.values.size === 0) this.since = now;
    let value = this.values.get(key);
    if (value === undefined) this.values.set(key, (value = find()));
    return value;
  }

  clear(): void {
    this.values.clear();
  }
}
