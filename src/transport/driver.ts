import { randomFillSync } from 'node:crypto';
import type { Stack, StackOptions } from '../stack/api.ts';
import { createStack } from '../stack/create.ts';
import { limitHeapGrowth } from './heap.ts';
import { timerDelay } from './timer-delay.ts';

/** A stack on the real clock. It polls itself when it is woken or due; a transport polls it after each batch. */
export function startStack(options: Partial<StackOptions> = {}): Stack {
  limitHeapGrowth();
  const stack = createStack({ now: () => performance.now(), fillRandom: (bytes) => randomFillSync(bytes), ...options });
  const pollOnce = stack.poll.bind(stack);
  const close = stack.close.bind(stack);
  let immediate: NodeJS.Immediate | undefined;
  let timeout: NodeJS.Timeout | undefined;
  let timeoutAt = Infinity;
  let closed = false;

  const pollSoon = (): void => {
    immediate ??= setImmediate(() => {
      immediate = undefined;
      stack.poll();
    });
  };
  const onTimeout = (): void => {
    timeoutAt = Infinity;
    // Packets that came while the process was busy or asleep are read first, or their timers would fire for nothing.
    pollSoon();
  };

  stack.onWake = pollSoon;
  stack.poll = (): number => {
    const due = pollOnce();
    // A timeout that is too early is left to run: it costs one idle poll, where re-arming costs every batch.
    if (due < timeoutAt && !closed) {
      clearTimeout(timeout);
      timeoutAt = due;
      timeout = setTimeout(onTimeout, timerDelay(due - stack.now()));
    }
    return due;
  };
  stack.close = (): void => {
    close();
    closed = true;
    clearTimeout(timeout);
  };
  return stack;
}
