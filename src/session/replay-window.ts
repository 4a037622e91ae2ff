// Which packet counts have been seen: the ring of bits of RFC 6479.

const WORDS = 128;
/** How far behind the newest a packet may be. One word of the ring is always partly stale. */
export const REPLAY_WINDOW = (WORDS - 1) * 32;

export class ReplayWindow {
  newest = -1;
  private readonly words = new Int32Array(WORDS);

  /** False if the count has been seen, or is too old to tell. */
  allows(count: number): boolean {
    if (count > this.newest) return true;
    return this.newest - count <= REPLAY_WINDOW && (this.words[(count >>> 5) % WORDS]! & (1 << count)) === 0;
  }

  /** For a count that `allows` has passed, once its packet has proved authentic. */
  add(count: number): void {
    const word = count >>> 5;
    if (count > this.newest) {
      const newestWord = Math.floor(this.newest / 32);
      for (let i = Math.max(newestWord + 1, word - WORDS + 1); i <= word; i++) this.words[i % WORDS] = 0;
      this.newest = count;
    }
    this.words[word % WORDS]! |= 1 << count;
  }
}
