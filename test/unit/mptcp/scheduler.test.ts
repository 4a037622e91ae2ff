import fc from 'fast-check';
import { expect, test } from 'vitest';
import { pickEarliest } from '../../../src/mptcp/send/earliest-arrival.ts';
import type { SendingSubflow } from '../../../src/mptcp/send/sending-subflow.ts';

/** An idle subflow, as far as the scheduler looks. */
function subflow({ rtt, bandwidth, allowance }: { rtt: number; bandwidth: number; allowance: number }) {
  const sending = { expectedRtt: () => rtt, share: bandwidth };
  return { allowance: () => allowance, rtt: { minimum: rtt, smoothed: rtt }, sending } as unknown as SendingSubflow;
}

test('when every subflow can send, the scheduler never waits', () => {
  const size = fc.integer({ min: 1, max: 300_000 });
  const subflows = fc.array(fc.record({ rtt: fc.integer({ min: 1, max: 20 }), bandwidth: size, allowance: size }), {
    minLength: 1,
    maxLength: 4,
  });
  fc.assert(
    fc.property(subflows, size, size, (all, backlog, window) => {
      expect(pickEarliest(all.map(subflow), backlog, window, 0)).toBeDefined();
    }),
    { numRuns: 2000 },
  );
});

test.each([
  ['uses a slow path for a long backlog', 1e6, 1e6, true],
  ['leaves it out of the tail', 20_000, 1e6, false],
  ['leaves it out when it would block the window', 1e6, 50_000, false],
])('with the fast path busy, it %s', (_, backlog, window, used) => {
  const fast = subflow({ rtt: 10, bandwidth: 1000, allowance: 0 });
  const slow = subflow({ rtt: 100, bandwidth: 500, allowance: 3000 });
  expect(pickEarliest([fast, slow], backlog, window, 0)).toBe(used ? slow : undefined);
});
