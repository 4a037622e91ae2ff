import type { Timer } from './environment.ts';
import { ACK_DELAY_MS } from './recovery.ts';
import type { Tcb } from './tcb.ts';

const MAX_PROBE_INTERVAL = 15_000;

/**
 * Notices that the peer has stopped answering: first as a stall (R1 of RFC 9293 section 3.8.3), which lets the owner
 * turn to other paths, and at last as a failure (R2). Also sends keep-alives.
 */
export class Liveness {
  /** When the stall began; Infinity while there is none. */
  stalledAt = Infinity;
  heardAt: number;
  private waitingSince = Infinity;
  /** Probes sent and not answered. */
  private probes = 0;
  private readonly timer: Timer;

  constructor(private readonly tcb: Tcb) {
    this.heardAt = tcb.env.now;
    this.timer = tcb.env.timer(this);
  }

  get stalled(): boolean {
    return this.stalledAt < Infinity;
  }

  /** Long enough for a loss probe to have been answered. */
  get patience(): number {
    const { smoothed, variation } = this.tcb.rtt;
    return smoothed + Math.max(2 * smoothed, 4 * variation) + ACK_DELAY_MS;
  }

  expectAnswer(): void {
    if (this.waitingSince < Infinity) return;
    this.waitingSince = this.tcb.env.now;
    this.timer.arm(this.waitingSince + this.patience);
  }

  /** Draws an acknowledgment, with the peer's window, and keeps asking until one comes. Data in flight does as well. */
  probe(): void {
    if (this.waitingSince < Infinity || !this.tcb.synchronized) return;
    this.expectAnswer();
    this.sendProbe();
  }

  /** A segment came that only the peer could have sent. */
  onHeard(): void {
    const { env, peer, sender } = this.tcb;
    const silence = env.now - this.heardAt;
    this.heardAt = peer.heardAt = env.now;
    // A peer that answers with a closed window is alive, however long it takes (RFC 9293 MUST-37).
    if (sender.una === sender.next || sender.window === 0) this.onProgress();
    else if (this.stalled && silence > this.patience) sender.recovery.hurry();
  }

  onProgress(): void {
    const { env, sender, settings, owner } = this.tcb;
    this.probes = 0;
    this.waitingSince = Infinity;
    if (sender.una < sender.next) this.expectAnswer();
    else this.timer.arm(env.now + (settings.keepAliveMs ?? Infinity));
    if (!this.stalled) return;
    this.stalledAt = Infinity;
    owner.onLivenessChange();
  }

  close(): void {
    this.timer.dispose();
  }

  onTimer(): void {
    const { env, settings, peer, owner, sender } = this.tcb;
    if (this.waitingSince === Infinity) return this.probe();
    const giveUpAt = this.waitingSince + settings.userTimeoutMs;
    if (env.now >= giveUpAt) return this.tcb.timeOut();
    const probing = sender.una === sender.next;
    if (probing) this.sendProbe();
    const nextProbeAt = probing
      ? env.now + Math.min(this.patience * 2 ** (this.probes - 2), MAX_PROBE_INTERVAL)
      : Infinity;
    this.timer.arm(Math.min(giveUpAt, nextProbeAt));
    // Probes are not retransmitted like data, so one lost probe means nothing (RFC 9293 MUST-29).
    if (this.stalled || (probing && this.probes <= 2)) return;
    env.counters.stalls++;
    this.stalledAt = env.now;
    if (peer.heardAt <= this.waitingSince) peer.stalledAt = env.now;
    owner.onLivenessChange();
  }

  private sendProbe(): void {
    const { handshake, stats, output } = this.tcb;
    // A stateless listener that has missed the third ACK would answer a probe with a reset.
    if (handshake.active && stats.bytesIn + stats.bytesOut === 0) output.sendAck();
    this.probes++;
    this.tcb.env.counters.probes++;
    output.sendProbe();
  }
}
