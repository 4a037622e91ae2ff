// The control block's parts, each alone: values in, verdicts out.
import { describe, expect, it } from 'vitest';
import { isPlausibleAck, judgeReset, judgeSequence } from '../../../src/tcp/acceptance.ts';
import { Handshake } from '../../../src/tcp/handshake.ts';
import { Liveness } from '../../../src/tcp/liveness.ts';
import { PathMtu } from '../../../src/tcp/path-mtu.ts';
import { RttEstimator } from '../../../src/tcp/rtt.ts';

describe('acceptance', () => {
  const rcv = { next: 100, acknowledged: 90 };

  it.each([
    [100, 'exact'],
    [90, 'exact'],
    [101, 'in-window'],
    [95, 'outside'],
    [150, 'outside'],
  ])('takes a reset at %i as %s', (seq, verdict) => expect(judgeReset(seq, rcv, 50)).toBe(verdict));

  it.each([
    [90, 10, 'old'],
    [90, 11, 'in-window'],
    [150, 0, 'in-window'],
    [151, 1, 'beyond'],
  ])('takes a segment at %i of length %i as %s', (seq, length, verdict) =>
    expect(judgeSequence(seq, length, rcv, 50)).toBe(verdict),
  );

  it('believes an acknowledgment from one window before SND.UNA up to SND.NXT', () => {
    const believed = [399, 400, 600, 601].map((ack) => isPlausibleAck(ack, { una: 500, next: 600, maxWindow: 100 }));
    expect(believed).toEqual([false, true, true, false]);
  });
});

describe('Handshake', () => {
  function repeatsUntilGivingUp(active: boolean) {
    const handshake = new Handshake(0, active, { connectTimeoutMs: 35_000 });
    const times: number[] = [];
    for (handshake.onSent(0, 0, 1000); ; handshake.onSent(times.at(-1)!, 0, 1000)) {
      times.push(handshake.due);
      if (handshake.onTimer(handshake.due) === 'give-up') return times;
    }
  }

  it('doubles its interval up to eight seconds, until the time limit', () => {
    expect(repeatsUntilGivingUp(true)).toEqual([1000, 3000, 7000, 15_000, 23_000, 31_000, 35_000]);
  });

  it('repeats a SYN+ACK five times at most', () => {
    expect(repeatsUntilGivingUp(false)).toEqual([1000, 3000, 7000, 15_000, 23_000, 31_000]);
  });

  it('measures no round trip once the SYN has been repeated', () => {
    const [once, twice] = [1, 2].map((attempts) => {
      const handshake = new Handshake(0, true, { connectTimeoutMs: 35_000 });
      for (let i = 0; i < attempts; i++) handshake.onSent(0, 0, 1000);
      return handshake.onAcknowledged(40);
    });
    expect([once, twice]).toEqual([40, undefined]);
  });
});

describe('Liveness', () => {
  const create = () => new Liveness(0, { smoothed: 20, variation: 5 }, { userTimeoutMs: 60_000 });

  it('stalls when data goes unanswered for three round trips and 50 ms, and gives up at the user timeout', () => {
    const liveness = create();
    liveness.expectAnswer(0);
    expect([liveness.due, liveness.onTimer(110, true), liveness.stalled]).toEqual([110, 'wait', true]);
    expect([liveness.due, liveness.onTimer(60_000, true)]).toEqual([60_000, 'give-up']);
  });

  it('stalls only at the second lost probe, and recovers with an answer', () => {
    const liveness = create();
    liveness.startProbing(0);
    expect([liveness.onTimer(liveness.due, false), liveness.stalled]).toEqual(['probe', false]);
    expect([liveness.onTimer(liveness.due, false), liveness.stalled]).toEqual(['probe', true]);
    liveness.onProgress(500, false);
    expect([liveness.stalled, liveness.due]).toEqual([false, Infinity]);
  });
});

describe('PathMtu', () => {
  it('is never lowered below what the family must carry, nor raised, by an ICMP error', () => {
    const mtu = new PathMtu(6);
    expect([mtu.onTooBig(0, 68, 1500), mtu.onTooBig(0, 1400, 1500), mtu.current(1500)]).toEqual([true, false, 1280]);
  });

  it('finds a size just under a black hole, and reports the hole once', () => {
    const mtu = new PathMtu(4);
    let reports = 0;
    mtu.retreat(1500);
    for (let size = mtu.probeSize(0, 1500); size > 0; size = mtu.probeSize(0, 1500)) {
      if (size <= 1400) mtu.onProbeDelivered(size);
      else if (mtu.onProbeLost(0, size)) reports++;
    }
    expect([mtu.current(1500), reports]).toEqual([1390, 1]);
  });
});

it('RttEstimator replaces a guess by the first sample, and then follows RFC 6298', () => {
  const rtt = new RttEstimator();
  rtt.guess(5);
  rtt.sample(200);
  expect([rtt.smoothed, rtt.variation, rtt.rto]).toEqual([200, 100, 600]);
  rtt.sample(280);
  expect([rtt.smoothed, rtt.variation, rtt.minimum]).toEqual([210, 95, 200]);
});
