import { fold, sumBytes, swap } from '../packet/checksum.ts';
import { type MemoryAccount, PAGE_SIZE, RECORD_SIZE } from './memory.ts';

interface Page {
  readonly bytes: Uint8Array;
  pins: number;
  /** The page itself, and a record for each write to it that may have opened a gap. */
  charged: number;
}

/** Bytes of a stream, stored by their offset, with gaps allowed. It holds no memory while it is empty. */
export class PagedBuffer {
  private pages: Map<number, Page> | undefined;
  private released = 0;
  /** The end of the furthest write. */
  private top = 0;
  private lastWriteEnd = 0;

  constructor(private readonly memory: MemoryAccount) {}

  write(offset: number, source: Uint8Array, start: number, end: number): void {
    const pages = (this.pages ??= new Map<number, Page>());
    this.memory.onStored(end - start);
    while (start < end) {
      const index = Math.floor(offset / PAGE_SIZE);
      const within = offset - index * PAGE_SIZE;
      const count = Math.min(end - start, PAGE_SIZE - within);
      let page = pages.get(index);
      const cost = page ? (offset === this.lastWriteEnd ? 0 : RECORD_SIZE) : PAGE_SIZE;
      if (!page) pages.set(index, (page = { bytes: this.memory.pool.take(), pins: 0, charged: 0 }));
      page.charged += cost;
      this.memory.charge(cost);
      page.bytes.set(new Uint8Array(source.buffer, source.byteOffset + start, count), within);
      start += count;
      offset += count;
      this.lastWriteEnd = offset;
    }
    if (offset > this.top) this.top = offset;
  }

  /** The written bytes from `start`, up to `end` or the end of their page. */
  view(start: number, end: number): Uint8Array {
    const index = Math.floor(start / PAGE_SIZE);
    const within = start - index * PAGE_SIZE;
    return this.pages!.get(index)!.bytes.subarray(within, Math.min(PAGE_SIZE, within + end - start));
  }

  views(start: number, end: number): Uint8Array[] {
    const views: Uint8Array[] = [];
    for (let at = start; at < end; at += views.at(-1)!.length) views.push(this.view(at, end));
    return views;
  }

  /** The Internet checksum's sum over a range. */
  sum(start: number, end: number): number {
    let sum = 0;
    for (let at = start; at < end;) {
      const view = this.view(at, end);
      const part = sumBytes(view, 0, view.length);
      sum += (at - start) % 2 ? swap(part) : part;
      at += view.length;
    }
    return fold(sum);
  }

  /** Keeps a range readable, even once released, until `unpin`. */
  pin(start: number, end: number): void {
    for (let index = Math.floor(start / PAGE_SIZE); index * PAGE_SIZE < end; index++) this.pages!.get(index)!.pins++;
  }

  unpin(start: number, end: number): void {
    for (let index = Math.floor(start / PAGE_SIZE); index * PAGE_SIZE < end; index++) {
      const page = this.pages?.get(index);
      if (page && --page.pins === 0) this.freeIfDone(index);
    }
  }

  /** The bytes before `offset` are no longer needed. */
  release(offset: number): void {
    if (offset <= this.released) return;
    const first = Math.floor(this.released / PAGE_SIZE);
    this.released = offset;
    for (let index = first; this.pages?.size && index * PAGE_SIZE < offset; index++) this.freeIfDone(index);
  }

  /** Drops everything. The pages are not reused, since a reader may still hold views of them. */
  clear(): void {
    for (const page of this.pages?.values() ?? []) this.memory.charge(-page.charged);
    this.pages = undefined;
  }

  private freeIfDone(index: number): void {
    if (this.released < Math.min((index + 1) * PAGE_SIZE, this.top)) return;
    const page = this.pages?.get(index);
    if (!page || page.pins > 0) return;
    if (this.pages!.size === 1) this.pages = undefined;
    else this.pages!.delete(index);
    this.memory.charge(-page.charged);
    this.memory.pool.recycle(page.bytes);
  }
}
