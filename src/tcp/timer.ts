// Time, as the stack hands it to a connection's parts.

export interface Timer {
  /** Infinity while it is not armed. */
  readonly due: number;
  /** Moving a timer later, or to Infinity, costs next to nothing, so it may be done for every packet. */
  arm(at: number): void;
  /** Disarms it for good. */
  dispose(): void;
}

/** An object rather than a closure, which would double the size of every timer. */
export interface TimerOwner {
  onTimer(): void;
}

export interface Clock {
  readonly now: number;
  timer(owner: TimerOwner): Timer;
}
