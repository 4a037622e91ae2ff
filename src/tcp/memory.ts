// Counts the memory behind a stack's buffers as it is held: in whole pages, and with the records that describe them.

export const PAGE_SIZE = 16384;
/** The heap taken by the record of one range or mapping, with its slot in an array. */
export const RECORD_SIZE = 96;
/** Free pages kept for reuse; the rest go to the garbage collector. */
const MAX_SPARE_PAGES = 512;
/** A connection takes bytes out of order while it holds at most this much, plus twice what it has ever stored. */
const INITIAL_CREDIT = 8 * PAGE_SIZE;
const CREDIT_PER_BYTE = 2;

/**
 * Whose memory a connection uses. Anyone can be `unauthorized`, or the `caller` of a service that is open to all, so
 * each of those classes is held to a share of the budget.
 */
export type PeerClass = 'authorized' | 'unauthorized' | 'caller';

export interface MemoryHolder {
  /** Its class is over its share. It must see that its connection ends, though not within this call. */
  onEvicted(): void;
}

/** The memory of one class of strangers. Past its limit, those that have gone longest without freeing any are evicted. */
class Share {
  private used = 0;
  private readonly holders = new Map<MemoryHolder, number>();

  constructor(private readonly limit: number) {}

  /** Windows close at half of the limit, so that eviction meets only those who hold what they were promised before. */
  get room(): number {
    return this.limit / 2 - this.used;
  }

  hold(holder: MemoryHolder, bytes: number): void {
    const { holders } = this;
    const growth = bytes - (holders.get(holder) ?? 0);
    this.used += growth;
    if (growth < 0) holders.delete(holder);
    if (bytes > 0) holders.set(holder, bytes);
    if (this.used <= this.limit) return;
    for (const [stalest, held] of holders) {
      holders.delete(stalest);
      this.used -= held;
      stalest.onEvicted();
      if (this.used <= this.limit) return;
    }
  }
}

/** The memory of all of a stack's connections. */
export class PagePool {
  /** Bytes held now. */
  used = 0;
  readonly shares: Readonly<Record<PeerClass, Share | undefined>>;
  private readonly spare: Uint8Array[] = [];

  /** For authorised peers the budget is advice to those who size windows: a page that is asked for is always given. */
  constructor(readonly budget: number) {
    this.shares = { authorized: undefined, unauthorized: new Share(budget / 16), caller: new Share(budget / 4) };
  }

  take(): Uint8Array {
    return this.spare.pop() ?? new Uint8Array(Buffer.allocUnsafeSlow(PAGE_SIZE).buffer);
  }

  recycle(page: Uint8Array): void {
    if (this.spare.length < MAX_SPARE_PAGES) this.spare.push(page);
  }
}

/** The memory of one connection, with all its subflows. */
export class MemoryAccount implements MemoryHolder {
  private held = 0;
  private stored = 0;
  private evicted = false;
  private share: Share | undefined;

  constructor(
    readonly pool: PagePool,
    private readonly owner: MemoryHolder,
    private ownClass: PeerClass = 'authorized',
  ) {
    this.share = pool.shares[ownClass];
  }

  get peerClass(): PeerClass {
    return this.ownClass;
  }

  /** What is left for this connection's class. */
  get room(): number {
    return Math.min(this.pool.budget - this.pool.used, this.share?.room ?? Infinity);
  }

  /** Whether to keep bytes that are out of order. Scattered ones take a page each, and soon use up the credit. */
  get hasCredit(): boolean {
    return !this.evicted && this.held <= INITIAL_CREDIT + CREDIT_PER_BYTE * this.stored;
  }

  setPeerClass(peerClass: PeerClass): void {
    this.share?.hold(this, 0);
    this.ownClass = peerClass;
    this.share = this.pool.shares[peerClass];
    this.charge(0);
  }

  /** `bytes` is negative for memory that is given back. */
  charge(bytes: number): void {
    this.held += bytes;
    this.pool.used += bytes;
    if (!this.evicted) this.share?.hold(this, this.held);
  }

  onStored(bytes: number): void {
    this.stored += bytes;
  }

  onEvicted(): void {
    this.evicted = true;
    this.owner.onEvicted();
  }
}
