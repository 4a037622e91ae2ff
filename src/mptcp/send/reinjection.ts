// Opportunistic reinjection: data that is late on one subflow goes again by another, a subflow that has turned slow
// gets no new data until it has caught up, and one that is passed over is still measured.
import { RangeSet } from '../../tcp/range-set.ts';
import type { MptcpCounters } from '../counters.ts';
import { arrivalOf, baseRttOf, rateOf, roundTripOf } from './forecast.ts';
import type { SendQueue } from './scheduler.ts';
import type { SendingSubflow as Subflow } from './sending-subflow.ts';

/** Data is overdue after this many unloaded round trips, which allows for one repair, plus the slack. */
const OVERDUE_RTTS = 2.5;
const OVERDUE_SLACK_MS = 50;
/** In a bulk transfer each copy displaces new data, so a radio's short pauses are waited out. */
const BULK_SLACK_MS = 100;
/** A standing queue, such as a rival's, excuses a round trip up to this. */
const EXCUSED_RTT_MS = 400;
/** A copy is worth its bytes only if it gains this much time. */
const MIN_GAIN_MS = 5;
const PROBE_INTERVAL_MS = 250;
/** An unmeasured subflow is tried once another has this many round-trip samples. Each of its own doubles that. */
const RECHECK_SAMPLES = 4;

interface ReinjectionRecord {
  probeAt: number;
  gapsCopiedTo: number;
  /** What needs no further copy, in the subflow's offsets. */
  readonly covered: RangeSet;
}

export class Reinjector {
  private records: WeakMap<Subflow, ReinjectionRecord> | undefined;

  constructor(
    private readonly queue: SendQueue,
    private readonly counters: MptcpCounters,
  ) {}

  /** Those whose new data would not be overdue, or would come no sooner by another. */
  timely(usable: readonly Subflow[], now: number): readonly Subflow[] {
    const isSlow = (subflow: Subflow): boolean => {
      if (subflow.inFlight.list.length === 0) return false;
      const roundTrip = roundTripOf(subflow, now);
      return (
        roundTrip >= this.overdueAfterMs(subflow) && usable.some((other) => roundTripOf(other, now) < roundTrip / 2)
      );
    };
    return usable.some(isSlow) ? usable.filter((subflow) => !isSlow(subflow)) : usable;
  }

  /** What is overdue holds up all that follows, so it goes by another subflow ahead of new data. */
  copyOverdue(subflows: readonly Subflow[], helpers: readonly Subflow[], now: number): void {
    for (const slow of subflows) {
      if (!this.isStuck(slow, now)) continue;
      for (const helper of helpers) {
        if (helper === slow || this.isStuck(helper, now) || roundTripOf(helper, now) > ageOf(slow, now)) continue;
        while (this.copyGap(slow, helper, now));
      }
    }
  }

  /** At a transfer's end, or with the window shut, a subflow with nothing to do repeats what would come later. */
  useSpareCapacity(active: readonly Subflow[], now: number): void {
    for (const helper of active) {
      if (helper.sending.rivals > 0) continue;
      for (const slow of active) {
        if (slow === helper || slow.inFlight.list.length === 0) continue;
        while (helper.allowance() > 0 && this.copyLateData(slow, helper, now));
      }
    }
  }

  /**
   * A subflow that is idle because it was slow gets a copy of a few bytes now and then, to show if it still is. So does
   * one that has hardly been measured, ever more rarely.
   */
  measureIdle(usable: readonly Subflow[], now: number): void {
    const { queue } = this;
    let mostSamples = 0;
    for (const { rtt } of usable) mostSamples = Math.max(mostSamples, rtt.samples);
    for (const subflow of usable) {
      if (subflow.inFlight.list.length > 0 || subflow.sending.rivals > 0) continue;
      const unproven = mostSamples >= RECHECK_SAMPLES * 2 ** subflow.rtt.samples;
      const roundTrip = roundTripOf(subflow, now);
      if (!unproven && roundTrip < 1.25 * baseRttOf(subflow) + MIN_GAIN_MS) continue;
      const record = this.recordOf(subflow);
      // One byte more than a segment, since a second packet draws the acknowledgment at once.
      const length = Math.min(queue.sent - queue.acked, subflow.sending.segmentSize + 1, subflow.allowance());
      if (now < record.probeAt || length === 0) continue;
      record.probeAt = now + PROBE_INTERVAL_MS + roundTrip;
      queue.sendAgain(subflow, queue.sent - length, length);
    }
  }

  private overdueAfterMs(subflow: Subflow): number {
    const usual = Math.max(OVERDUE_RTTS * baseRttOf(subflow), Math.min(1.25 * subflow.rtt.smoothed, EXCUSED_RTT_MS));
    return usual + (this.queue.backlogged ? BULK_SLACK_MS : OVERDUE_SLACK_MS);
  }

  private isStuck(subflow: Subflow, now: number): boolean {
    return ageOf(subflow, now) >= this.overdueAfterMs(subflow);
  }

  private copyLateData(slow: Subflow, helper: Subflow, now: number): boolean {
    const { sending } = slow;
    const { una, next, repairedAt } = sending;
    const needed = arrivalOf(helper, now) + helper.allowance() / rateOf(helper) + MIN_GAIN_MS;
    const lead = arrivalOf(slow, now) - needed;
    if (lead <= 0) return false;
    // Whatever was sent after this moment is further from its goal than a copy would be. A repair holds up all.
    const moment = now - lead;
    const heldUp = sending.lost > 0 || repairedAt > moment || this.isStuck(slow, now);
    let offset = heldUp ? una : sending.launchedAfter(moment);
    if (offset >= next) return false;
    const { covered } = this.recordOf(slow);
    offset = covered.at(offset)?.end ?? offset;
    if (offset >= Math.min(next, slow.inFlight.list.at(-1)!.end)) return false;

    this.copy(slow, helper, offset);
    return true;
  }

  private copyGap(slow: Subflow, helper: Subflow, now: number): boolean {
    const { sending } = slow;
    const { una, next } = sending;
    const record = this.recordOf(slow);
    const limit = Math.min(
      next,
      sending.launchedAfter(now - this.overdueAfterMs(slow)),
      slow.inFlight.list.at(-1)?.end ?? 0,
    );
    const missing = sending.missingFrom(Math.max(una, record.gapsCopiedTo));
    if (missing >= limit || helper.allowance() === 0) return false;
    // The peer can check, and so use, only whole mappings.
    const { start, end } = slow.inFlight.at(missing);
    const offset = record.covered.at(start)?.end ?? start;
    if (offset < end) this.copy(slow, helper, offset);
    else record.gapsCopiedTo = end;
    return true;
  }

  /** Repeats as much as the helper can take of the mapping in which `offset` lies. */
  private copy(slow: Subflow, helper: Subflow, offset: number): void {
    const { covered } = this.recordOf(slow);
    const mapping = slow.inFlight.at(offset);
    covered.remove(0, slow.inFlight.list[0]!.start);
    const end = Math.min(mapping.end, offset + helper.allowance(), covered.from(offset)?.start ?? Infinity);
    covered.add(offset, end);
    const shift = mapping.data - mapping.start;
    const start = Math.max(offset + shift, this.queue.acked);
    if (start >= end + shift) return;
    const sentAt = helper.sending.next;
    this.counters.reinjections++;
    this.queue.sendAgain(helper, start, end + shift - start);
    this.recordOf(helper).covered.add(sentAt, helper.sending.next);
    this.recordOf(helper).covered.remove(0, helper.sending.una);
  }

  private recordOf(subflow: Subflow): ReinjectionRecord {
    this.records ??= new WeakMap();
    let record = this.records.get(subflow);
    if (!record) this.records.set(subflow, (record = { probeAt: 0, gapsCopiedTo: 0, covered: new RangeSet() }));
    return record;
  }
}

/** How long ago the subflow's first unacknowledged byte was first sent. */
function ageOf({ sending }: Subflow, now: number): number {
  return Math.max(0, now - sending.headLaunchedAt);
}
