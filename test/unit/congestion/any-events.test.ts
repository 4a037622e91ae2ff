// A window or a rate that is zero, infinite or not a number would stop a connection, or the whole process.
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ALGORITHM_NAMES, ALGORITHMS } from '../../../src/congestion/algorithms.ts';

const SEGMENT = 1400;
const step = fc.record({
  subflow: fc.nat(1),
  kind: fc.constantFrom('ack', 'ack', 'ack', 'ack', 'ack', 'ack', 'send', 'loss', 'ecn', 'timeout', 'undo'),
  waitMs: fc.constantFrom(0, 0.1, 5, 60, 2000),
  rtt: fc.constantFrom(0, 0.05, 1, 20, 20, 80, 900),
  ackedBytes: fc.constantFrom(1, SEGMENT, 60_000),
  lostBytes: fc.constantFrom(0, 0, 0, 30_000),
  deliveryRate: fc.constantFrom(0, 1, 500, 100_000),
  endsRound: fc.boolean(),
  appLimited: fc.constantFrom(false, false, true),
});

it.each(ALGORITHM_NAMES)('%s keeps its window and rates finite and positive, whatever it is told', (name) => {
  const run = fc.property(fc.array(step, { minLength: 150, maxLength: 150 }), (steps) => {
    const group = ALGORITHMS[name](() => 0.5);
    const start = { now: 0, segmentSize: SEGMENT, rtt: 20, warm: undefined };
    const subflows = [group.add(start), group.add(start)];
    const delivered = [0, 0];
    let now = 0;
    for (const { subflow, kind, waitMs, endsRound, ...measured } of steps) {
      const controller = subflows[subflow]!;
      const priorDelivered = endsRound ? delivered[subflow]! : 0;
      now += waitMs;
      if (kind === 'send') controller.onSend(now, SEGMENT, 0, false);
      else if (kind === 'loss' || kind === 'ecn') controller.onCongestion(now, kind, measured.lostBytes);
      else if (kind === 'timeout') controller.onTimeout(now, SEGMENT);
      else if (kind === 'undo') controller.onUndo();
      else {
        delivered[subflow]! += measured.ackedBytes;
        const progress = { now, delivered: delivered[subflow]!, priorDelivered };
        controller.onAck({
          ...measured,
          ...progress,
          returnDelay: 0,
          smoothedRtt: 20,
          inFlight: SEGMENT,
          inRecovery: false,
        });
      }
      const { window, pacingRate, bandwidth } = controller;
      const figures = [window, pacingRate, bandwidth];
      if (!figures.every((figure) => figure > 0 && figure < Infinity)) expect.fail(`after ${kind}: ${figures.join()}`);
    }
  });
  fc.assert(run, { numRuns: 150, endOnFailure: true });
});
