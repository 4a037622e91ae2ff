import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';

/** The garbage that may build up between two full collections: the first, or the second's share of the heap. */
const SLACK_BYTES = 48e6;
const LEAST_GROWTH = 0.2;

let observer: PerformanceObserver | undefined;

/**
 * V8 would let the heap reach four times what is live, and connections are most of what is live. One low factor would
 * not do either: a small heap would then be collected several times a second.
 */
export function limitHeapGrowth(): void {
  if (observer) return;
  observer = new PerformanceObserver(adjust);
  observer.observe({ type: 'gc' });
  adjust();
}

function adjust(): void {
  const growth = Math.max(LEAST_GROWTH, SLACK_BYTES / getHeapStatistics().used_heap_size);
  setFlagsFromString(`--heap-growing-percent=${Math.round(100 * growth)}`);
}
