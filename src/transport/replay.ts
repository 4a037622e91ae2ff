/** What one chance carries, as in Mahimahi's recordings. */
export const CHANCE_BYTES = 1500;

/** Serves a queue as a recorded link did: `chances` holds the millisecond of each delivery, and is played in a loop. */
export class Replay {
  /** The first chance that has not passed, and the one that the next byte would take. */
  private present = 0;
  private next = 0;
  private room = CHANCE_BYTES;

  constructor(
    private readonly chances: readonly number[],
    private readonly began: number,
  ) {}

  queuedBytes(now: number): number {
    this.advance(now);
    return (this.next - this.present + 1) * CHANCE_BYTES - this.room;
  }

  /** Queues a packet, and returns when it leaves. */
  serve(now: number, bytes: number): number {
    this.advance(now);
    for (this.room -= bytes; this.room < 0; this.room += CHANCE_BYTES) this.next++;
    return this.timeOf(this.next);
  }

  private advance(now: number): void {
    while (this.timeOf(this.present) < now) this.present++;
    if (this.next >= this.present) return;
    this.next = this.present;
    this.room = CHANCE_BYTES;
  }

  private timeOf(chance: number): number {
    const { length } = this.chances;
    return this.began + Math.floor(chance / length) * (this.chances[length - 1]! + 1) + this.chances[chance % length]!;
  }
}
