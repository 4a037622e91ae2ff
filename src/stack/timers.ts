import type { Timer, TimerOwner } from '../tcp/timer.ts';

class HeapTimer implements Timer {
  due = Infinity;
  /** Its place in the heap's order: never later than `due`, and corrected only when that time comes. */
  key = Infinity;
  index = -1;
  private disposed = false;

  constructor(
    private readonly heap: Timers,
    readonly owner: TimerOwner,
  ) {}

  arm(at: number): void {
    if (this.disposed) return;
    this.due = at;
    if (at < this.key) this.heap.place(this, at);
  }

  dispose(): void {
    this.disposed = true;
    this.due = Infinity;
    this.heap.remove(this);
  }
}

/** All of a stack's timers, in a binary heap: deadlines are exact, and an idle stack needs no tick. */
export class Timers {
  private readonly heap: HeapTimer[] = [];

  /** `onEarlier` is called when a timer becomes the first to be due. */
  constructor(private readonly onEarlier: () => void) {}

  get armed(): number {
    return this.heap.filter(({ due }) => due < Infinity).length;
  }

  create(owner: TimerOwner): Timer {
    return new HeapTimer(this, owner);
  }

  /** When the first timer is due. */
  next(): number {
    for (let first = this.heap[0]; first; first = this.heap[0]) {
      if (first.key === first.due) return first.due;
      if (first.due === Infinity) this.remove(first);
      else this.sift(first, 0, first.due);
    }
    return Infinity;
  }

  run(now: number, limit = Infinity): void {
    for (let count = 0; count < limit && this.next() <= now; count++) {
      const first = this.heap[0]!;
      this.remove(first);
      first.due = Infinity;
      first.owner.onTimer();
    }
  }

  place(timer: HeapTimer, key: number): void {
    this.sift(timer, timer.index < 0 ? this.heap.push(timer) - 1 : timer.index, key);
    if (timer.index === 0) this.onEarlier();
  }

  remove(timer: HeapTimer): void {
    const { index } = timer;
    if (index < 0) return;
    const last = this.heap.pop()!;
    if (last !== timer) this.sift(last, index, last.key);
    timer.index = -1;
    timer.key = Infinity;
  }

  /** Gives the timer this key, and moves it up or down from `index` to where that belongs. */
  private sift(timer: HeapTimer, index: number, key: number): void {
    const { heap } = this;
    for (let parent = (index - 1) >> 1; index > 0 && heap[parent]!.key > key; parent = (index - 1) >> 1) {
      this.put(heap[parent]!, index);
      index = parent;
    }
    for (let child = 2 * index + 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && heap[child + 1]!.key < heap[child]!.key) child++;
      if (heap[child]!.key >= key) break;
      this.put(heap[child]!, index);
      index = child;
    }
    timer.key = key;
    this.put(timer, index);
  }

  private put(timer: HeapTimer, index: number): void {
    this.heap[index] = timer;
    timer.index = index;
  }
}
