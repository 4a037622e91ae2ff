import type { CongestionController } from '../congestion/controller.ts';
import { DeliveryRate } from './delivery-rate.ts';
import { Pacer } from './pacer.ts';
import type { Clock, Timer } from './timer.ts';

/** A turn lasts for this much time's worth of data, so that many fast senders each still send in large batches. */
const TURN_MS = 1;

/** One sender's place in a macroflow. Only the macroflow changes it. */
export class Seat {
  inFlight = 0;
  waiting = false;
  /** It has asked for more than it got since it last rested. */
  refused = false;
  /** How many bursts the macroflow had sent when this sender last let its turn pass. */
  passedAt = -1;
  next: Seat | undefined;

  constructor(readonly sender: { readonly segmentSize: number; onTurn(): void }) {}
}

/**
 * The senders that share one congestion window and one pacer (RFC 3124). Those that must wait take turns. A sender asks
 * for `room`, reports what it sends, and then must `rest`, which passes the turn on.
 */
export class Macroflow {
  readonly rate = new DeliveryRate();
  inFlight = 0;
  /** How many senders wait for a turn. */
  waiting = 0;
  latestRtt = Infinity;
  /** When an acknowledgment last came, or else when the first of the data in flight left. */
  progressAt = -Infinity;
  private readonly pacer = new Pacer();
  private members = 0;
  /** The line of waiting senders. The first has the turn. */
  private first: Seat | undefined;
  private last: Seat | undefined;
  private sentInTurn = 0;
  private bursts = 0;
  private smoothedRtt: number;
  /** Made when first needed, which for most connections is never. */
  private timer: Timer | undefined;

  constructor(
    private readonly env: Clock,
    readonly controller: CongestionController,
    rtt: number,
  ) {
    this.smoothedRtt = rtt;
  }

  /** Whatever congestion control has come to believe, the pacer never stops the acknowledgments that could correct it. */
  private get pacingRate(): number {
    return Math.max(this.controller.pacingRate, (2 * this.controller.segmentSize) / this.smoothedRtt);
  }

  join(): void {
    this.members++;
  }

  leave(seat: Seat): void {
    this.setInFlight(seat, 0);
    // Anywhere else in the line it is dropped when it gets to the front, which spares a search.
    if (seat.waiting) this.waiting--;
    seat.waiting = false;
    if (seat === this.first) this.advance();
    this.callNext();
    if (--this.members > 0) return;
    this.timer?.dispose();
    this.timer = undefined;
    this.controller.close();
  }

  setInFlight(seat: Seat, bytes: number): void {
    this.inFlight += bytes - seat.inFlight;
    seat.inFlight = bytes;
  }

  /** How much the sender may send now, in one burst. If nothing, it will be told of its turn. */
  room(seat: Seat): number {
    const { segmentSize } = seat.sender;
    const segments = this.mayGo(seat) && this.pacer.readyAt <= this.env.now ? this.windowSegments(segmentSize) : 0;
    if (segments > 0) return Math.min(segments * segmentSize, this.pacer.burstSize(this.pacingRate, segmentSize));
    seat.refused = true;
    if (!seat.waiting) this.enqueue(seat);
    return 0;
  }

  onSend(seat: Seat, bytes: number, starved: boolean): void {
    const { now } = this.env;
    if (this.inFlight === 0) this.progressAt = now;
    this.controller.onSend(now, bytes, this.inFlight, starved);
    this.pacer.onSend(now, bytes, this.pacingRate, this.smoothedRtt);
    this.bursts++;
    if (seat === this.first) this.sentInTurn += bytes;
  }

  onAck(rtt: number, smoothedRtt: number): void {
    this.progressAt = this.env.now;
    if (rtt > 0) this.latestRtt = rtt;
    this.smoothedRtt = smoothedRtt;
  }

  /** The sender has sent all that it will for now. `starved`: it has data, but its scheduler holds that back. */
  rest(seat: Seat, starved: boolean): void {
    if (seat === this.first && (!seat.refused || this.sentInTurn > 0)) {
      this.waiting--;
      seat.waiting = false;
      this.advance();
      if (seat.refused) this.enqueue(seat);
      else seat.passedAt = this.bursts;
    }
    seat.refused = false;
    this.callNext();
    // With data waiting and the pacer holding it back, the rate is the controller's own choice.
    if (this.first || (starved && this.pacer.readyAt > this.env.now)) return;
    if (this.windowSegments(seat.sender.segmentSize) > 0) this.rate.onAppLimited(this.inFlight);
  }

  /** The pacer's time has come. */
  onTimer(): void {
    this.callNext();
  }

  private mayGo(seat: Seat): boolean {
    if (seat === this.first) return this.waiting === 1 || this.sentInTurn < this.pacingRate * TURN_MS;
    // One that passed keeps its turn until another uses theirs. Otherwise idle senders could wake each other for ever.
    return !this.first || seat.passedAt === this.bursts;
  }

  private windowSegments(segmentSize: number): number {
    const segments = Math.floor((this.controller.window - this.inFlight) / segmentSize);
    return Math.max(this.inFlight === 0 ? 1 : 0, segments);
  }

  private callNext(): void {
    const { first, pacer } = this;
    if (!first || this.windowSegments(first.sender.segmentSize) === 0) return pacer.onIdle();
    if (pacer.readyAt <= this.env.now) return first.sender.onTurn();
    pacer.onWait();
    this.timer ??= this.env.timer(this);
    this.timer.arm(pacer.readyAt);
  }

  private enqueue(seat: Seat): void {
    seat.waiting = true;
    this.waiting++;
    if (this.last) this.last.next = seat;
    else this.first = seat;
    this.last = seat;
  }

  private advance(): void {
    this.sentInTurn = 0;
    while (this.first && !this.first.waiting) {
      const gone = this.first;
      this.first = gone.next;
      gone.next = undefined;
    }
    if (!this.first) this.last = undefined;
  }
}
