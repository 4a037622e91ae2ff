import type { Timer } from '../../tcp/environment.ts';
import type { Connection } from '../connection.ts';
import type { DataSender } from './data-sender.ts';
import { eligible } from './scheduler.ts';
import type { Subflow } from '../subflow.ts';

const FIRST_REPAIR = 16_384;
const MAX_INTERVAL = 10_000;

/**
 * Steps in when the stream makes no progress although no subflow has anything left to retransmit: the peer's window
 * is closed, the DATA_FIN was lost, or the peer took data on a subflow and did not keep it (RFC 8684 section 3.3.6).
 */
export class Watchdog {
  private readonly timer: Timer;
  private expiries = 0;
  private waitingSince = 0;
  /** While the stream is acknowledged short of this, each further hole is repaired at once, with twice the bytes. */
  private repairUntil = 0;
  private repairSize = FIRST_REPAIR;

  constructor(
    private readonly connection: Connection,
    private readonly sender: DataSender,
  ) {
    this.timer = connection.env.timer(this);
  }

  watch(): void {
    const { sender, connection } = this;
    if (sender.acked === sender.written && sender.fin !== 'sent') return this.timer.arm(Infinity);
    if (this.timer.due < Infinity) return;
    if (this.expiries === 0) this.waitingSince = connection.env.now;
    let patience = 0;
    for (const { tcb } of eligible(connection.subflows)) patience = Math.max(patience, tcb.liveness.stallTimeout);
    if (patience > 0) this.timer.arm(connection.env.now + Math.min(MAX_INTERVAL, patience * 2 ** this.expiries));
  }

  onProgress(): void {
    this.expiries = 0;
    this.timer.arm(Infinity);
    if (this.sender.acked >= this.repairUntil) this.repairSize = FIRST_REPAIR;
    else if (this.headIsAbandoned()) this.repair();
  }

  close(): void {
    this.timer.dispose();
  }

  onTimer(): void {
    const { sender, connection } = this;
    const usable = eligible(connection.subflows);
    this.expiries++;
    connection.wake();
    const owed = sender.acked < sender.sent || sender.fin === 'sent';
    if (owed && connection.multipath) {
      if (connection.env.now - this.waitingSince > connection.lifetime.patience)
        return connection.fail({ kind: 'timeout' });
      this.chase(usable);
    }
    if (sender.acked === sender.sent && sender.sent < sender.written) sender.overrideSillyWindow = true;
    // Fetches a fresh window and Data ACK, and finds out whether the path still works.
    for (const { tcb } of usable) tcb.probe();
  }

  private chase(usable: readonly Subflow[]): void {
    const { sender, connection } = this;
    const abandoned = sender.acked < sender.sent && this.headIsAbandoned();
    if (sender.acked < sender.sent && !abandoned) return;
    const stripped = usable.find((subflow) => subflow.heardBare);
    if (stripped && this.expiries > 1) return connection.fallback.onOptionsMissing(stripped);
    if (!abandoned) return sender.sendDataFin(usable);
    // A repair ends all hope of falling back, so a lone subflow first rules out a Data ACK that was merely lost.
    if (connection.fallback.allowed && (stripped || this.expiries < 2 || !connection.opening.keyConfirmed)) return;
    this.repairUntil = sender.sent;
    this.repair();
  }

  private headIsAbandoned(): boolean {
    const { acked, reinjections } = this.sender;
    if (!this.connection.multipath || reinjections.at(acked)) return false;
    return !this.connection.subflows.some((subflow) => subflow.working && subflow.outbound.carries(acked));
  }

  private repair(): void {
    const { sender } = this;
    this.connection.env.counters.dataRepairs++;
    sender.reinjections.add(sender.acked, Math.min(sender.sent, sender.acked + this.repairSize));
    this.repairSize *= 2;
  }
}
