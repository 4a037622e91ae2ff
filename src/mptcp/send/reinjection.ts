// Undoes the scheduler's bad bets: data that is late on one subflow goes again by another, a subflow that has turned
// slow sits out until it has caught up, and one that is passed over is still measured.
import { RangeSet } from '../../tcp/range-set.ts';
import type { MptcpCounters } from '../counters.ts';
import type { DataSender } from './data-sender.ts';
import { arrivalOf, baseRttOf, rateOf, roundTripOf } from './forecast.ts';
import type { Subflow } from '../subflow.ts';

/** Data is overdue after this many unloaded round trips, which allows for one repair, plus the slack. */
const OVERDUE_RTTS = 2.5;
const OVERDUE_SLACK_MS = 50;
/** A copy is worth its bytes only if it gains this much time. */
const MIN_GAIN_MS = 5;
const PROBE_INTERVAL_MS = 250;
/** An unmeasured subflow is tried once another has this many round-trip samples. Each of its own doubles that. */
const RECHECK_SAMPLES = 4;

interface Standing {
  /** Benched until this much of the subflow is acknowledged. */
  benchedUntil: number;
  probeAt: number;
  gapsCopiedTo: number;
  /** What needs no further copy, in the subflow's offsets. */
  readonly covered: RangeSet;
}

export class Rescue {
  private standings: WeakMap<Subflow, Standing> | undefined;

  constructor(
    private readonly sender: DataSender,
    private readonly counters: MptcpCounters,
  ) {}

  /** Benches the subflow that holds the stream up, if others can do its work sooner. Returns those not benched. */
  review(usable: readonly Subflow[], now: number): readonly Subflow[] {
    let playing =
      this.standings && usable.some((each) => this.isBenched(each))
        ? usable.filter((each) => !this.isBenched(each))
        : usable;
    for (const subflow of playing) {
      if (!this.isOverdue(subflow, playing, now)) continue;
      const { una, next } = subflow.tcb.sending;
      const standing = this.standingOf(subflow);
      standing.benchedUntil = next;
      standing.covered.add(una, next);
      this.sender.reinjectFrom(subflow);
      playing = playing.filter((other) => other !== subflow);
    }
    return playing.length > 0 ? playing : usable;
  }

  /**
   * A subflow may be too fast to be worth benching, and still fail to repair a few gaps. They hold up all that follows,
   * so they go by another ahead of new data.
   */
  fillOverdueGaps(playing: readonly Subflow[], now: number): void {
    for (const slow of playing) {
      if (!isStuck(slow, now)) continue;
      for (const helper of playing) {
        if (helper === slow || isStuck(helper, now) || roundTripOf(helper, now) > ageOf(slow, now)) continue;
        while (helper.allowance() > 0 && this.copyGap(slow, helper, now));
      }
    }
  }

  /** At a transfer's end, or with the window shut, a subflow with nothing to do repeats what would come later. */
  useSpareCapacity(playing: readonly Subflow[], now: number): void {
    for (const helper of playing) {
      for (const slow of playing) {
        if (slow === helper || slow.outbound.mappings.length === 0) continue;
        while (helper.allowance() > 0 && this.copyLateData(slow, helper, now));
      }
    }
  }

  /**
   * A subflow that is idle because it was slow gets a copy of a few bytes now and then, to show if it still is. So does
   * one that has hardly been measured, ever more rarely.
   */
  measureIdle(usable: readonly Subflow[], now: number): void {
    const { sender } = this;
    let mostSamples = 0;
    for (const { tcb } of usable) mostSamples = Math.max(mostSamples, tcb.rtt.samples);
    for (const subflow of usable) {
      if (subflow.outbound.mappings.length > 0) continue;
      const unproven = mostSamples >= RECHECK_SAMPLES * 2 ** subflow.tcb.rtt.samples;
      const roundTrip = roundTripOf(subflow, now);
      if (!unproven && roundTrip < 1.25 * baseRttOf(subflow) + MIN_GAIN_MS) continue;
      const standing = this.standingOf(subflow);
      // One byte more than a segment, since a second packet draws the acknowledgment at once.
      const length = Math.min(sender.sent - sender.acked, subflow.tcb.sending.segmentSize + 1, subflow.allowance());
      if (now < standing.probeAt || length === 0) continue;
      standing.probeAt = now + PROBE_INTERVAL_MS + roundTrip;
      sender.sendAgain(subflow, sender.sent - length, length);
    }
  }

  private isOverdue(subflow: Subflow, playing: readonly Subflow[], now: number): boolean {
    const { una, next } = subflow.tcb.sending;
    if (ageOf(subflow, now) < OVERDUE_RTTS * baseRttOf(subflow) + OVERDUE_SLACK_MS) return false;
    // The control stream's mappings lie below zero, and hold up nothing.
    const head = subflow.outbound.mappings.find(({ data }) => data >= 0);
    if (!head || head.data > this.sender.acked) return false;
    // What has taken this long is likely to take half as long again.
    return playing.some(
      (other) => other !== subflow && roundTripOf(other, now) + (next - una) / rateOf(other) < ageOf(subflow, now) / 2,
    );
  }

  private copyLateData(slow: Subflow, helper: Subflow, now: number): boolean {
    const { sending } = slow.tcb;
    const { una, next, repairedAt } = sending;
    const needed = arrivalOf(helper, now) + helper.allowance() / rateOf(helper) + MIN_GAIN_MS;
    const lead = arrivalOf(slow, now) - needed;
    if (lead <= 0) return false;
    // Whatever was sent after this moment is further from its goal than a copy would be. A repair holds up all.
    const moment = now - lead;
    const heldUp = sending.lost > 0 || repairedAt > moment || isStuck(slow, now);
    let offset = heldUp ? una : sending.launchedAfter(moment);
    if (offset >= next) return false;
    const { covered } = this.standingOf(slow);
    offset = covered.at(offset)?.end ?? offset;
    if (offset >= Math.min(next, slow.outbound.mappings.at(-1)!.end)) return false;

    this.copy(slow, helper, offset);
    return true;
  }

  private copyGap(slow: Subflow, helper: Subflow, now: number): boolean {
    const { sending } = slow.tcb;
    const { una, next } = sending;
    const standing = this.standingOf(slow);
    const limit = Math.min(
      next,
      sending.launchedAfter(now - patienceOf(slow)),
      slow.outbound.mappings.at(-1)?.end ?? 0,
    );
    const missing = sending.missingFrom(Math.max(una, standing.gapsCopiedTo));
    if (missing >= limit) return false;
    // The peer can check, and so use, only whole mappings.
    const { start, end } = slow.outbound.at(missing);
    const offset = standing.covered.at(start)?.end ?? start;
    if (offset < end) this.copy(slow, helper, offset);
    else standing.gapsCopiedTo = end;
    return true;
  }

  /** Repeats as much as the helper can take of the mapping in which `offset` lies. */
  private copy(slow: Subflow, helper: Subflow, offset: number): void {
    const { covered } = this.standingOf(slow);
    const mapping = slow.outbound.at(offset);
    covered.remove(0, slow.outbound.mappings[0]!.start);
    const end = Math.min(mapping.end, offset + helper.allowance(), covered.from(offset)?.start ?? Infinity);
    covered.add(offset, end);
    const shift = mapping.data - mapping.start;
    const start = Math.max(offset + shift, this.sender.acked);
    if (start >= end + shift) return;
    const sentAt = helper.tcb.sending.next;
    this.counters.reinjections++;
    this.sender.sendAgain(helper, start, end + shift - start);
    this.standingOf(helper).covered.add(sentAt, helper.tcb.sending.next);
    this.standingOf(helper).covered.remove(0, helper.tcb.sending.una);
  }

  private isBenched(subflow: Subflow): boolean {
    return subflow.tcb.sending.una < (this.standings?.get(subflow)?.benchedUntil ?? 0);
  }

  private standingOf(subflow: Subflow): Standing {
    this.standings ??= new WeakMap();
    let standing = this.standings.get(subflow);
    if (!standing)
      this.standings.set(
        subflow,
        (standing = { benchedUntil: 0, probeAt: 0, gapsCopiedTo: 0, covered: new RangeSet() }),
      );
    return standing;
  }
}

/** How long ago the subflow's first unacknowledged byte was first sent. */
function ageOf({ tcb }: Subflow, now: number): number {
  return Math.max(0, now - tcb.sending.headLaunchedAt);
}

/** Longer than a queue and a repair would explain. */
function patienceOf({ tcb: { rtt } }: Subflow): number {
  return rtt.smoothed + rtt.rto;
}

function isStuck(subflow: Subflow, now: number): boolean {
  return ageOf(subflow, now) >= patienceOf(subflow);
}
