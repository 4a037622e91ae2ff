import { firstEndingAfter } from './range-set.ts';

/** A run of sequence space that was last sent in one burst. */
export class Flight {
  state: 'inFlight' | 'lost' | 'sacked' = 'inFlight';
  retransmitted = false;
  /** When it was first sent, and when last. */
  launchedAt = 0;
  sentAt = 0;
  /** The sender's delivery record when this left, for rate samples. */
  delivered = 0;
  deliveredAt = 0;
  firstSentAt = 0;
  appLimited = false;
  /** Neighbours in order of sending, while in flight. */
  older: Flight | undefined = undefined;
  newer: Flight | undefined = undefined;

  constructor(
    public start: number,
    public end: number,
  ) {}

  /** Ends this flight at `at`, and returns the rest, not yet linked. */
  cut(at: number): Flight {
    const rest = new Flight(at, this.end);
    this.end = at;
    rest.state = this.state;
    rest.retransmitted = this.retransmitted;
    rest.launchedAt = this.launchedAt;
    rest.sentAt = this.sentAt;
    rest.delivered = this.delivered;
    rest.deliveredAt = this.deliveredAt;
    rest.firstSentAt = this.firstSentAt;
    rest.appLimited = this.appLimited;
    return rest;
  }
}

export interface DeliveryListener {
  /** The part of `flight` that ends at `end` has arrived, and was not known to have before. */
  onDelivered(flight: Flight, end: number, bytes: number): void;
}

/** Bounds the splitting that a hostile peer's SACKs can cause. */
const MAX_FLIGHTS = 65_536;

/** What has been sent and not cumulatively acknowledged, in order of sequence and in order of sending. */
export class Scoreboard {
  /** SND.UNA and SND.NXT. */
  una = 1;
  next = 1;
  /** The bytes in each state. */
  inFlight = 0;
  lost = 0;
  sacked = 0;
  oldest: Flight | undefined;
  private newest: Flight | undefined;
  private flights: Flight[] = [];
  /** Entries before this index are acknowledged, and are cut off in batches. */
  private head = 0;
  /** No lost flight starts before this. */
  private lostFrom = Infinity;

  get first(): Flight | undefined {
    return this.flights[this.head];
  }

  get full(): boolean {
    return this.flights.length - this.head >= MAX_FLIGHTS;
  }

  /** Starts behind data that went in the SYN, and is acknowledged already. */
  skipTo(offset: number): void {
    this.una = this.next = offset;
  }

  append(length: number): Flight {
    const flight = new Flight(this.next, this.next + length);
    this.next = flight.end;
    this.flights.push(flight);
    this.enter(flight, this.newest);
    return flight;
  }

  acknowledge(upTo: number, listener: DeliveryListener): void {
    this.una = upTo;
    for (let flight = this.first; flight && flight.start < upTo; flight = this.first) {
      const end = Math.min(flight.end, upTo);
      const bytes = end - flight.start;
      if (flight.state !== 'sacked') listener.onDelivered(flight, end, bytes);
      if (end < flight.end) {
        this[flight.state] -= bytes;
        flight.start = end;
        break;
      }
      this.leave(flight);
      this.head++;
    }
    if (this.head > 0 && this.head * 2 >= this.flights.length) {
      this.flights = this.flights.slice(this.head);
      this.head = 0;
    }
  }

  sack(start: number, end: number, listener: DeliveryListener): void {
    const { flights } = this;
    let index = firstEndingAfter(flights, start, this.head);
    for (; index < flights.length && flights[index]!.start < end; index++) {
      if (flights[index]!.state === 'sacked') continue;
      if (this.full && (flights[index]!.start < start || flights[index]!.end > end)) continue;
      if (this.split(index, start)) index++;
      this.split(index, end);
      const flight = flights[index]!;
      listener.onDelivered(flight, flight.end, flight.end - flight.start);
      this.leave(flight);
      flight.state = 'sacked';
      this.sacked += flight.end - flight.start;
      // Joined, a growing block costs one step for each acknowledgment however long it gets.
      this.joinSacked(index);
      if (index > this.head && this.joinSacked(index - 1)) index--;
    }
  }

  /** The flight that is exactly this range, cut out of the one that holds `start`; it may end sooner. */
  isolate(start: number, end: number): Flight {
    let index = firstEndingAfter(this.flights, start, this.head);
    if (this.split(index, start)) index++;
    this.split(index, end);
    return this.flights[index]!;
  }

  /** Where the data that was first sent after `time` starts, or Infinity. */
  launchedAfter(time: number): number {
    let low = this.head;
    let high = this.flights.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.flights[middle]!.launchedAt > time) high = middle;
      else low = middle + 1;
    }
    return this.flights[low]?.start ?? Infinity;
  }

  /** The first byte from `offset` on that the peer is not known to have, or Infinity. */
  missingFrom(offset: number): number {
    let index = firstEndingAfter(this.flights, offset, this.head);
    while (this.flights[index]?.state === 'sacked') index++;
    return Math.max(offset, this.flights[index]?.start ?? Infinity);
  }

  /** The last flight that the peer is not known to have. */
  lastUndelivered(): Flight | undefined {
    for (let index = this.flights.length - 1; index >= this.head; index--) {
      if (this.flights[index]!.state !== 'sacked') return this.flights[index];
    }
    return undefined;
  }

  markLost(flight: Flight): void {
    this.leave(flight);
    flight.state = 'lost';
    this.lost += flight.end - flight.start;
    this.lostFrom = Math.min(this.lostFrom, flight.start);
  }

  firstLost(): Flight | undefined {
    if (this.lost === 0) return undefined;
    let index = firstEndingAfter(this.flights, this.lostFrom, this.head);
    while (this.flights[index]!.state !== 'lost') index++;
    this.lostFrom = this.flights[index]!.start;
    return this.flights[index];
  }

  markResent(flight: Flight): void {
    this.leave(flight);
    flight.retransmitted = true;
    this.enter(flight, this.newest);
  }

  /** The losses were imagined: what has not been sent again is in flight after all. */
  forgetLosses(): void {
    for (let index = this.flights.length - 1; this.lost > 0; index--) {
      const flight = this.flights[index]!;
      if (flight.state !== 'lost') continue;
      this.leave(flight);
      this.enter(flight, undefined);
    }
  }

  /** The peer has dropped data that it had selectively acknowledged (RFC 2018 section 8). */
  forgetSacks(): void {
    for (const flight of this.flights.slice(this.head)) if (flight.state === 'sacked') this.markLost(flight);
  }

  private split(index: number, at: number): boolean {
    const flight = this.flights[index]!;
    if (at <= flight.start || at >= flight.end) return false;
    const rest = flight.cut(at);
    this.flights.splice(index + 1, 0, rest);
    if (flight.state === 'inFlight') this.link(rest, flight);
    return true;
  }

  private joinSacked(index: number): boolean {
    const flight = this.flights[index]!;
    const next = this.flights[index + 1];
    if (flight.state !== 'sacked' || next?.state !== 'sacked') return false;
    flight.end = next.end;
    this.flights.splice(index + 1, 1);
    return true;
  }

  private enter(flight: Flight, after: Flight | undefined): void {
    flight.state = 'inFlight';
    this.inFlight += flight.end - flight.start;
    this.link(flight, after);
  }

  private link(flight: Flight, after: Flight | undefined): void {
    flight.older = after;
    flight.newer = after ? after.newer : this.oldest;
    if (after) after.newer = flight;
    else this.oldest = flight;
    if (flight.newer) flight.newer.older = flight;
    else this.newest = flight;
  }

  private leave(flight: Flight): void {
    this[flight.state] -= flight.end - flight.start;
    if (flight.state !== 'inFlight') return;
    if (flight.older) flight.older.newer = flight.newer;
    else this.oldest = flight.newer;
    if (flight.newer) flight.newer.older = flight.older;
    else this.newest = flight.older;
    flight.older = flight.newer = undefined;
  }
}
