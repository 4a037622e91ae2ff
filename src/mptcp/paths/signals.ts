import type { Timer } from '../../tcp/environment.ts';
import type { Connection } from '../connection.ts';
import { ControlType } from '../extensions/control-stream.ts';
import { eligible } from '../send/scheduler.ts';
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
  private pending: Map<string, Signal> | undefined;
  private timer: Timer | undefined;

  constructor(private readonly connection: Connection) {}

  send(name: string, option: Uint8Array, delivery: Delivery = {}): void {
    (this.pending ??= new Map()).set(name, { delivery, option, sent: 0, dueAt: 0 });
    this.connection.wake();
  }

  /** The subflow for control messages: a trusted one if any works, else one of those that carry data. */
  carrier(): Subflow | undefined {
    const { subflows, extensions } = this.connection;
    const trusted = subflows.find((subflow) => subflow.rank < 2 && extensions?.trust?.trusts(subflow));
    return trusted ?? eligible(subflows).find(({ tcb }) => tcb.synchronized);
  }

  cancel(name: string): void {
    this.pending?.delete(name);
  }

  clear(): void {
    this.timer?.dispose();
    this.pending = this.timer = undefined;
  }

  flush(): void {
    const { connection, pending } = this;
    // Linux takes any other option, in place of a third ACK that it has missed, as the end of MPTCP.
    if (!pending || connection.lifetime.phase === 'over' || (connection.multipath && connection.opening.repeating))
      return;
    const { now } = connection.env;
    let budget = MAX_IN_A_ROW;
    let nextAt = Infinity;
    for (const [name, signal] of pending) {
      const { subflow = this.carrier(), attempts = ATTEMPTS, reliably } = signal.delivery;
      if (subflow?.tcb.ended) pending.delete(name);
      if (!subflow?.established) continue;
      const { rtt } = subflow.tcb;
      const control = connection.extensions?.control;
      if (signal.dueAt <= now && signal.sent > 0 && reliably && control?.ready) {
        control.send(name, ControlType.signal, reliably);
        pending.delete(name);
      } else if (signal.dueAt <= now && budget-- > 0) {
        subflow.tcb.sendOptions(signal.option);
        signal.dueAt = now + rtt.rto * 2 ** signal.sent;
        if (++signal.sent === attempts) pending.delete(name);
      } else if (signal.dueAt <= now) {
        signal.dueAt = now + rtt.smoothed;
      }
      if (pending.has(name)) nextAt = Math.min(nextAt, signal.dueAt);
    }
    if (pending.size === 0) this.clear();
    else (this.timer ??= connection.env.timer({ onTimer: () => connection.wake() })).arm(nextAt);
  }
}
