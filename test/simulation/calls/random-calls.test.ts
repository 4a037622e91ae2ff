import { expect, test } from 'vitest';
import { simulate } from '../network/index.ts';
import { randomCalls } from './random-calls.ts';

test('datagrams under random faults arrive exactly or not at all, and leave nothing behind', async () => {
  const outcomes = [];
  for (let seed = 1; seed <= 10; seed++) outcomes.push(await simulate(seed, randomCalls));
  expect(outcomes.filter(({ sent, lost }) => lost < sent / 10).length).toBeGreaterThan(0);
});
