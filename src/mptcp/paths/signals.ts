import { type ControlStream, ControlType } from '../extensions/control-stream.ts';
import type { Subflow } from '../subflow.ts';

interface Delivery {
  /** Left out if any subflow will do. */
  readonly subflow?: Subflow;
  readonly attempts?: number;
  /** What to send over the control stream, where there is one, in place of the repeats. */
  readonly reliably?: Uint8Array;
}

interface Signal {
  readonly delivery: Delivery;
  readonly option: Uint8Array;
  sent: number;
  dueAt: number;
}

/** Options on bare acknowledgments are not retransmitted, so each is simply sent a few times. */
const ATTEMPTS = 3;
/** More duplicate acknowledgments in a row would look like loss (RFC 8684 section 3.4.1). */
const MAX_IN_A_ROW = 2;

/** MPTCP options that wait to be sent on acknowledgments of their own. A new one replaces an old one of its name. */
export class Signals {
  private waiting: Map<string, Signal> | undefined;
  private deadline = Infinity;

  get due(): number {
    return this.deadline;
  }

  get pending(): boolean {
    return this.waiting !== undefined;
  }

  send(name: string, option: Uint8Array, delivery: Delivery = {}): void {
    (this.waiting ??= new Map()).set(name, { delivery, option, sent: 0, dueAt: 0 });
  }

  cancel(name: string): void {
    this.waiting?.delete(name);
  }

  clear(): void {
    this.waiting = undefined;
    this.deadline = Infinity;
  }

  /** `flush` should follow. */
  onTimer(): void {
    this.deadline = Infinity;
  }

  /** `carrier` takes the signals that name no subflow. Returns whether any was handed to the control stream. */
  flush(now: number, carrier: Subflow | undefined, control: Pick<ControlStream, 'send'> | undefined): boolean {
    const { waiting } = this;
    if (!waiting) return false;
    let budget = MAX_IN_A_ROW;
    let handedOver = false;
    this.deadline = Infinity;
    for (const [name, signal] of waiting) {
      const { subflow = carrier, attempts = ATTEMPTS, reliably } = signal.delivery;
      if (subflow?.ended) waiting.delete(name);
      if (!subflow?.established) continue;
      if (signal.dueAt <= now && signal.sent > 0 && reliably && control) {
        control.send(name, ControlType.signal, reliably);
        waiting.delete(name);
        handedOver = true;
      } else if (signal.dueAt <= now && budget-- > 0) {
        subflow.sendOptions(signal.option);
        signal.dueAt = now + subflow.rtt.rto * 2 ** signal.sent;
        if (++signal.sent === attempts) waiting.delete(name);
      } else if (signal.dueAt <= now) {
        signal.dueAt = now + subflow.rtt.smoothed;
      }
      if (waiting.has(name)) this.deadline = Math.min(this.deadline, signal.dueAt);
    }
    if (waiting.size === 0) this.clear();
    return handedOver;
  }
}
