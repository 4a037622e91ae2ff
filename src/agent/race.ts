// Staggered attempts at one goal, after RFC 8305 section 5. Addresses, links and routes are all raced this way.
import { DialError } from '../socks/api.ts';
import type { Clock } from './context.ts';

export type Attempt<T> = (signal: AbortSignal) => Promise<T>;

export interface RaceOptions<T> {
  readonly clock: Clock;
  readonly signal: AbortSignal;
  /** The next attempt starts after this long, or as soon as one fails. */
  readonly staggerMs: number;
  /** Frees the result of an attempt that succeeded too late. */
  readonly discard?: (result: T) => void;
  /** Whether a failure makes further attempts pointless. */
  readonly isFinal?: (error: unknown) => boolean;
}

export const CANCELLED = new DialError('general', 'The connection is no longer wanted.');

/** The first success; the others are aborted. If all fail, the error of the most preferred. */
export function race<T>(attempts: readonly Attempt<T>[], options: RaceOptions<T>): Promise<T> {
  const { clock, signal, staggerMs, discard, isFinal } = options;
  if (signal.aborted) return Promise.reject(CANCELLED);
  if (attempts.length === 1) return attempts[0]!(signal);
  return new Promise((resolve, reject) => {
    const running = new Set<AbortController>();
    let started = 0;
    let settled = false;
    let firstError: unknown;
    let cancelTimer: (() => void) | undefined;

    const settle = (): void => {
      settled = true;
      cancelTimer?.();
      signal.removeEventListener('abort', onAbort);
      for (const controller of running) controller.abort(CANCELLED);
    };
    const fail = (error: unknown): void => {
      settle();
      reject(error);
    };
    const onAbort = (): void => fail(CANCELLED);
    const startNext = (): void => {
      cancelTimer?.();
      if (started === attempts.length) return running.size === 0 ? fail(firstError) : undefined;
      const index = started++;
      const controller = new AbortController();
      running.add(controller);
      cancelTimer = clock.schedule(staggerMs, startNext);
      attempts[index]!(controller.signal).then(
        (result) => {
          running.delete(controller);
          if (settled) return discard?.(result);
          settle();
          resolve(result);
        },
        (error: unknown) => {
          running.delete(controller);
          if (settled) return;
          if (index === 0) firstError = error;
          if (isFinal?.(error)) fail(error);
          else startNext();
        },
      );
    };
    signal.addEventListener('abort', onAbort);
    startNext();
  });
}

/** Runs an attempt, and aborts it with a `timeout` error after `limitMs`. */
export async function within<T>(clock: Clock, limitMs: number, attempt: Attempt<T>, signal?: AbortSignal): Promise<T> {
  if (signal?.aborted) throw CANCELLED;
  const controller = new AbortController();
  const abort = (): void => controller.abort(CANCELLED);
  const cancelTimer = clock.schedule(limitMs, abort);
  signal?.addEventListener('abort', abort);
  try {
    return await attempt(controller.signal);
  } catch (error) {
    throw controller.signal.aborted && !signal?.aborted ? new DialError('timeout', 'No answer came in time.') : error;
  } finally {
    cancelTimer();
    signal?.removeEventListener('abort', abort);
  }
}

/** For work that cannot be cancelled: stops waiting for it. */
export function unlessAborted<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(CANCELLED);
    signal.addEventListener('abort', onAbort);
    void promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', onAbort));
  });
}

export function delay(clock: Clock, ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) return reject(CANCELLED);
    const onAbort = (): void => {
      cancel();
      reject(CANCELLED);
    };
    const cancel = clock.schedule(ms, () => {
      signal?.removeEventListener('abort', onAbort);
      resolve();
    });
    signal?.addEventListener('abort', onAbort);
  });
}
