import type { AckSample } from '../congestion/controller.ts';
import type { Flight } from './scoreboard.ts';

/** Measures how fast the path delivers, from the spacing of acknowledgments and of the data that they cover. */
export class DeliveryRate {
  delivered = 0;
  private deliveredAt = 0;
  private firstSentAt = 0;
  /** Samples count as limited by the application until `delivered` passes this. */
  private appLimitedUntil = 0;
  /** The most recently sent of the flights that the present acknowledgment covers. */
  private latest: Flight | undefined;

  onSend(now: number, flight: Flight, idle: boolean): void {
    if (idle) this.firstSentAt = this.deliveredAt = now;
    flight.delivered = this.delivered;
    flight.deliveredAt = this.deliveredAt;
    flight.firstSentAt = this.firstSentAt;
    flight.appLimited = this.appLimitedUntil > this.delivered;
  }

  /** The sender could send more, but has been given nothing. */
  onAppLimited(inFlight: number): void {
    this.appLimitedUntil = this.delivered + inFlight + 1;
  }

  onDelivered(now: number, flight: Flight, bytes: number): void {
    this.delivered += bytes;
    this.deliveredAt = now;
    if (!this.latest || flight.sentAt >= this.latest.sentAt) this.latest = flight;
  }

  /** Fills in the rate's part of the sample, once the whole acknowledgment has been read. */
  finish(sample: AckSample, minRtt: number): void {
    const flight = this.latest;
    this.latest = undefined;
    sample.delivered = this.delivered;
    sample.deliveryRate = 0;
    if (!flight) return;
    this.firstSentAt = flight.sentAt;
    sample.priorDelivered = flight.delivered;
    sample.appLimited = flight.appLimited;
    // The longer of the two intervals, since acknowledgments that bunch up would overstate the rate.
    const interval = Math.max(flight.sentAt - flight.firstSentAt, this.deliveredAt - flight.deliveredAt);
    if (interval > 0 && interval >= minRtt) sample.deliveryRate = (this.delivered - flight.delivered) / interval;
  }
}
