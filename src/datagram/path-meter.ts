// What acknowledgements tell the sender about one path. Bytes, milliseconds, and bytes per millisecond.
import { LossRate } from './loss-rate.ts';
import type { AckFrame } from './wire.ts';

/** The longest that a receiver sits on an acknowledgement. */
export const MAX_ACK_DELAY_MS = 40;
const GUESSED_RTT_MS = 100;
const MIN_SILENCE_MS = 120;
/** Half of the 16-bit numbers. Beyond this the oldest frames are written off. */
const MAX_UNACKNOWLEDGED = 32_768;
const MIN_RTT_PERIOD_MS = 15_000;
const GUESSED_CAPACITY = 2_500;
const MIN_CAPACITY = 60;
const MIN_RATE_INTERVAL_MS = 20;
const QUEUE_NOISE_MS = 4;
const BULK_MEMORY_MS = 3_000;
/** A path that builds no queue can carry more than it has. */
const UNFILLED_GAIN = 1.25;

export class PathMeter {
  rtt = GUESSED_RTT_MS;
  jitter = 0;
  /** What the path is thought to carry for us. It is measured only by bulk flows. */
  capacity = GUESSED_CAPACITY;
  ackedAt = -Infinity;
  sentAt = -Infinity;
  private bulkAt = -Infinity;
  /** For each frame from number `first` on: when it left, and the bytes sent up to its end. */
  private times: number[] = [];
  private totals: number[] = [];
  private first = 0;
  private acknowledged = 0;
  private sentBytes = 0;
  private ackedBytes = 0;
  private received = 0;
  private least = { current: Infinity, former: Infinity, since: -Infinity };
  private losses = new LossRate();
  private interval = { since: -Infinity, delivered: 0, leastRtt: Infinity };

  get measured(): boolean {
    return this.least.current < Infinity;
  }

  get minRtt(): number {
    return Math.min(this.least.current, this.least.former, this.rtt);
  }

  get inFlight(): number {
    return this.sentBytes - this.ackedBytes;
  }

  /** How long frames may go unanswered before the path is in doubt. */
  get timeoutMs(): number {
    const variation = this.measured ? 4 * this.jitter : 2 * this.rtt;
    return Math.max(MIN_SILENCE_MS, this.rtt + variation + MAX_ACK_DELAY_MS);
  }

  /** For how long frames have gone unanswered. */
  silenceMs(now: number): number {
    const oldest = this.times[this.acknowledged - this.first];
    return oldest === undefined ? 0 : now - Math.max(oldest, this.ackedAt);
  }

  /** A flow is known for bulk only once it has filled the path for a while, so the losses until then are its own. */
  onBulk(now: number): void {
    if (!this.carriesBulk(now)) this.losses = new LossRate();
    this.bulkAt = now;
  }

  carriesBulk(now: number): boolean {
    return now - this.bulkAt < BULK_MEMORY_MS;
  }

  /** The share of recent frames lost on the way out, other than from a queue that our own bulk flows had filled. */
  loss(now: number): number {
    return this.losses.share(now);
  }

  /** Returns the frame's number. */
  onSend(now: number, bytes: number): number {
    const waiting = this.acknowledged - this.first;
    if (this.times.length - waiting >= MAX_UNACKNOWLEDGED) {
      this.times[waiting + 1] = this.times[waiting]!;
      this.acknowledge(this.acknowledged);
    }
    this.sentAt = now;
    this.totals.push((this.sentBytes += bytes));
    return this.first + this.times.push(now) - 1;
  }

  /** Returns the number in full, or undefined if the acknowledgement is stale. */
  onAck(now: number, ack: Pick<AckFrame, 'number' | 'delayMs' | 'received'>): number | undefined {
    const frames = ((ack.number - this.acknowledged) & 0xffff) + 1;
    const number = this.acknowledged + frames - 1;
    const sentAt = this.times[number - this.first];
    if (sentAt === undefined) return undefined;
    const arrived = (ack.received - this.received) & 0xffff;
    const rtt = Math.max(0.01, now - sentAt - ack.delayMs);
    const overfilled = this.carriesBulk(now) && rtt > this.minRtt + QUEUE_NOISE_MS;
    // A frame that was overtaken counts as lost here, and makes up for it in the next acknowledgement.
    this.losses.add(now, overfilled ? 0 : Math.max(-frames, frames - arrived), frames);
    this.received = ack.received;
    this.ackedAt = now;
    this.onRtt(now, rtt);
    this.measureCapacity(now, this.acknowledge(number) * Math.min(1, arrived / frames), rtt);
    return number;
  }

  onRtt(now: number, rtt: number): void {
    if (this.measured) {
      this.jitter += (Math.abs(rtt - this.rtt) - this.jitter) / 8;
      this.rtt += (rtt - this.rtt) / 8;
    } else this.rtt = rtt;
    const { current, since } = this.least;
    if (now - since > MIN_RTT_PERIOD_MS) this.least = { current: rtt, former: current, since: now };
    else this.least.current = Math.min(current, rtt);
  }

  /** Returns the bytes that have left the path with all frames up to this one. */
  private acknowledge(number: number): number {
    const before = this.ackedBytes;
    this.ackedBytes = this.totals[number - this.first]!;
    this.acknowledged = number + 1;
    const done = this.acknowledged - this.first;
    if (2 * done >= this.times.length) {
      this.times = this.times.slice(done);
      this.totals = this.totals.slice(done);
      this.first = this.acknowledged;
    }
    return this.ackedBytes - before;
  }

  /** A path that had a queue throughout an interval delivered all that it could. */
  private measureCapacity(now: number, delivered: number, rtt: number): void {
    const { interval } = this;
    interval.delivered += delivered;
    interval.leastRtt = Math.min(interval.leastRtt, rtt);
    const elapsed = now - interval.since;
    const wanted = Math.max(MIN_RATE_INTERVAL_MS, this.minRtt);
    if (elapsed < wanted) return;
    this.interval = { since: now, delivered: 0, leastRtt: Infinity };
    if (elapsed > 4 * wanted || this.bulkAt < interval.since) return;
    const rate = interval.delivered / elapsed;
    const queued = interval.leastRtt > this.minRtt + QUEUE_NOISE_MS;
    const estimate = queued ? (this.capacity + rate) / 2 : Math.max(this.capacity, UNFILLED_GAIN * rate);
    this.capacity = Math.max(MIN_CAPACITY, estimate);
  }
}
