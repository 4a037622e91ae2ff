// How large a connection's buffers may be. They are only limits: memory is taken as bytes arrive.
import type { MemoryAccount } from '../tcp/memory.ts';
import type { ReceiveStatus } from '../tcp/status.ts';
import { baseRttOf, rateOf } from './send/forecast.ts';
import type { SendingSubflow } from './send/sending-subflow.ts';

export type MeasuredSubflow = SendingSubflow & { readonly receiving: ReceiveStatus };

/** What every connection keeps, even when the stack's budget is spent. */
const MIN_BUFFER = 65_536;
/** Enough for a Convert request, or for a flight of a TLS handshake. */
const UNAUTHORIZED_RECEIVE_BUFFER = 4096;
const INITIAL_RECEIVE_BUFFER = 1 << 20;
const INITIAL_SEND_BUFFER = 1 << 19;
export const MAX_BUFFER = 0xffff << 9;

/**
 * Buffers are counted in round trips of the slowest path at the rate of all: every path should be able to run on
 * while the slowest repairs a loss (RFC 8684 section 3.3.4), and then the loss of that repair.
 */
const SEND_RTTS = 5;
const RECEIVE_RTTS = 6;
/** The window offered to a sender that fills a deep buffer, in unloaded round trips. */
const CLAMPED_RTTS = 2.5;
/** Queueing counts as bufferbloat from here on. */
const BLOAT_MS = 100;
/** A clamp is lifted after this long, as the path may have got faster. One that cost speed is not tried as long. */
const CLAMP_MS = 10_000;

export function bufferLimit(memory: MemoryAccount): number {
  return Math.max(MIN_BUFFER, Math.min(MAX_BUFFER, Math.floor(memory.room / 4)));
}

export function sendBufferSize(subflows: readonly SendingSubflow[], memory: MemoryAccount): number {
  let rate = 0;
  let slowest = 0;
  for (const subflow of subflows) {
    if (!subflow.synchronized) continue;
    rate += rateOf(subflow);
    slowest = Math.max(slowest, subflow.rtt.smoothed);
  }
  return Math.min(bufferLimit(memory), Math.max(INITIAL_SEND_BUFFER, Math.floor(SEND_RTTS * rate * slowest)));
}

/**
 * Grows the receive buffer with what the application reads. A loss-based sender never stops filling a deep cellular
 * buffer, so when a path's round trip swells, the window is cut to what the unloaded paths can use.
 */
export class ReceiveTuning {
  private wanted = INITIAL_RECEIVE_BUFFER;
  private since = -Infinity;
  private consumedThen = 0;
  private rate = 0;
  private clamp = Infinity;
  /** The best rate since just before the clamp. */
  private clampedRate = 0;
  private reviewAt = 0;

  size(memory: MemoryAccount): number {
    if (memory.peerClass === 'unauthorized') return UNAUTHORIZED_RECEIVE_BUFFER;
    return Math.max(MIN_BUFFER, Math.floor(Math.min(this.wanted, this.clamp, bufferLimit(memory))));
  }

  onConsumed(now: number, consumed: number, subflows: readonly MeasuredSubflow[]): void {
    let slowest = 1;
    let base = 1;
    let bloated = false;
    for (const subflow of subflows) {
      const { receiving, rtt, synchronized } = subflow;
      if (!synchronized) continue;
      const unloaded = baseRttOf(subflow);
      const loaded = now - receiving.dataAt < receiving.rtt ? receiving.rtt : Math.min(rtt.smoothed, 2 * unloaded);
      slowest = Math.max(slowest, loaded);
      base = Math.max(base, unloaded);
      bloated ||= loaded > CLAMPED_RTTS * unloaded && loaded > unloaded + BLOAT_MS;
    }
    const elapsed = now - this.since;
    if (elapsed < slowest) return;
    const rate = (consumed - this.consumedThen) / elapsed;
    this.since = now;
    this.consumedThen = consumed;
    this.rate += (rate - this.rate) * Math.min(1, elapsed / (4 * base + BLOAT_MS));
    this.wanted = Math.max(this.wanted, RECEIVE_RTTS * rate * slowest);
    this.reviewClamp(now, bloated, base, slowest);
  }

  private reviewClamp(now: number, bloated: boolean, base: number, slowest: number): void {
    if (this.clamp === Infinity) {
      // A trickle fills no buffer: its long round trips are the sender's pauses.
      if (!bloated || now < this.reviewAt || this.rate * slowest < MIN_BUFFER) return;
      this.clampedRate = this.rate;
      this.reviewAt = now + CLAMP_MS;
    } else if (this.rate < 0.8 * this.clampedRate || (now >= this.reviewAt && slowest > 2 * CLAMPED_RTTS * base)) {
      // The queue is somebody else's, or the path has changed.
      this.clamp = Infinity;
      this.reviewAt = now + CLAMP_MS;
      return;
    } else if (now >= this.reviewAt && !bloated) {
      this.clamp = Infinity;
      return;
    }
    this.clampedRate = Math.max(this.clampedRate, this.rate);
    this.clamp = CLAMPED_RTTS * this.clampedRate * base;
  }
}
