import { expect, test } from 'vitest';
import { timerDelay } from '../../../src/transport/timer-delay.ts';

test('an overdue or a far deadline gives a delay that Node does not warn of', () => {
  expect([-35, 0.2, 40, Infinity].map(timerDelay)).toEqual([0, 1, 40, 2 ** 31 - 1]);
});
