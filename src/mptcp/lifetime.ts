import { encodeMptcpOption, ResetReason } from '../packet/mptcp-option.ts';
import type { TcpFailure, Timer } from '../tcp/environment.ts';
import type { Connection } from './connection.ts';
import { callRoll } from './paths/peer-restart-probe.ts';
import type { Failure } from './stream.ts';
import type { Subflow } from './subflow.ts';

/** How long subflows get for their FINs once both streams are complete. */
const CLOSING_MS = 60_000;
/** For another path to be offered when all have meddled, or for a join to come when the first subflow was cut short. */
const LAST_CHANCE_MS = 4000;

/** How a connection ends: in order, by a reset, or after too long without a working subflow. */
export class Lifetime {
  /** `closing`: both streams are complete, and only the subflows' FINs remain. `over`: no subflow is or will be left. */
  phase: 'running' | 'closing' | 'over' = 'running';
  private readonly timer: Timer;
  private orphanedAt = Infinity;
  private abortAt = Infinity;

  constructor(private readonly connection: Connection) {
    this.timer = connection.env.timer(this);
  }

  /** Both streams have arrived whole. */
  get complete(): boolean {
    return this.connection.sender.fin === 'acked' && this.connection.receiver.finished;
  }

  /** How long the connection lives without progress. The listener waits as agreed; the dialler may give up sooner. */
  get patience(): number {
    const { extensions, tcpSettings, active } = this.connection;
    const agreed = extensions?.inactivityMs ?? tcpSettings.userTimeoutMs;
    return active ? Math.min(agreed, tcpSettings.userTimeoutMs) : agreed;
  }

  abortOnceSent(lingerMs: number): void {
    this.abortAt = Math.min(this.abortAt, this.connection.env.now + lingerMs);
    this.review();
  }

  /** Moves on if the streams allow it. */
  advance(): void {
    const { connection } = this;
    // A peer that has missed our last Data ACK may still join, to fetch it.
    if (this.phase === 'closing')
      for (const { tcb, established } of connection.subflows) if (established) tcb.shutdown();
    if (this.phase !== 'running') return;
    if (this.abortAt < Infinity && connection.sender.acked === connection.sender.written)
      return connection.fail({ kind: 'aborted' });
    if (!this.complete) return;
    this.phase = 'closing';
    this.timer.arm(connection.env.now + CLOSING_MS);
    connection.signals.clear();
    // A FIN carries our last Data ACK reliably, so one subflow is kept even if none works (RFC 8684 section 3.3.3).
    const anyWorks = connection.subflows.some(({ working }) => working);
    for (const subflow of connection.subflows) {
      const finishing = subflow.tcb.sending.finAt < Infinity;
      if (subflow.working || finishing || (subflow.established && !anyWorks)) subflow.tcb.shutdown();
      else subflow.reset(ResetReason.tooMuchOutstanding);
    }
    if (connection.subflows.length === 0) this.end();
  }

  /** The set of working subflows may have changed. */
  review(): void {
    const { subflows, env, paths, multipath, state, first, opening } = this.connection;
    if (this.phase !== 'running') return;
    // Before its handshake ends, and without MPTCP, the one subflow keeps its own time limits.
    const alone = !multipath || (state !== 'open' && !first.tcb.ended);
    this.orphanedAt = alone || subflows.some(({ working }) => working) ? Infinity : Math.min(this.orphanedAt, env.now);
    const doubtful = subflows.length === 0 && (paths ? paths.hopeless : !opening.dssSeen);
    const patience = doubtful ? LAST_CHANCE_MS : this.patience;
    this.timer.arm(Math.min(this.abortAt, this.orphanedAt + patience));
  }

  onSubflowClosed(subflow: Subflow, failure: TcpFailure | undefined): void {
    const { connection } = this;
    const { subflows, first, opening } = connection;
    if (this.phase === 'over') return;
    if (this.phase === 'closing' || this.complete) {
      if (subflows.length === 0) this.end();
    } else if (subflow === first && !this.outlives(first, failure)) {
      this.lose(
        subflow.meddled
          ? { kind: 'meddled' }
          : failure?.kind === 'aborted'
            ? { kind: 'timeout' }
            : (failure ?? { kind: 'reset' }),
      );
    } else if (failure?.kind === 'refused' && this.peerHasForgotten(subflow)) {
      this.lose({ kind: 'reset' });
      callRoll(connection.env, subflow.tcb.remote.address);
    } else if (subflows.length === 0 && !opening.remoteKey) {
      this.lose({ kind: 'reset' });
    }
  }

  onFastClose(resetOn: Subflow | undefined): void {
    const { subflows } = this.connection;
    this.end();
    for (const subflow of subflows) {
      if (subflow === resetOn) subflow.discard();
      else subflow.abort();
    }
    this.lose({ kind: 'reset' });
  }

  /** Resets every subflow: with MP_FASTCLOSE, by option R of RFC 8684 section 3.5, or not at all if `silently`. */
  tearDown(silently: boolean): void {
    const { subflows, opening, multipath } = this.connection;
    const key = multipath ? opening.keyPairs[0]?.remote.closeProof : undefined;
    const option = key && encodeMptcpOption({ type: 'fastClose', key });
    this.end();
    for (const subflow of subflows) {
      const { tcb, established } = subflow;
      // Version 0 knows the option only on an acknowledgment.
      if (option && established && opening.version === 0 && !silently) tcb.sendOptions(option);
      if (silently) subflow.discard();
      else subflow.abort(opening.version === 1 ? option : undefined);
    }
  }

  onTimer(): void {
    const { connection } = this;
    if (this.phase === 'closing') {
      for (const subflow of connection.subflows) subflow.discard();
    } else if (connection.env.now >= this.abortAt) {
      connection.fail({ kind: 'aborted' });
    } else {
      connection.env.counters.orphansExpired++;
      this.lose({ kind: connection.paths?.hopeless ? 'meddled' : 'timeout' });
    }
  }

  /** Whether another subflow can take over from the first. */
  private outlives(first: Subflow, failure: TcpFailure | undefined): boolean {
    const { multipath, opening, subflows, state, active, sender, extensions } = this.connection;
    // A peer that has had our first mapping may have left the path for a join, and resets whatever still comes by it.
    if (multipath && !active && failure?.kind === 'reset' && sender.sent > 0) {
      if (extensions?.terms.key) opening.assumeKey(extensions.terms.key);
      if (opening.remoteKey) return true;
    }
    if (!multipath || state !== 'open' || !opening.remoteKey) return false;
    return opening.dssSeen || subflows.length > 0 || first.meddled || first.resetReason !== undefined;
  }

  /** A join was refused. That is final only if nothing else works, and a firewall's reset is not the likelier cause. */
  private peerHasForgotten(join: Subflow): boolean {
    const { subflows } = this.connection;
    if (join.meddled || subflows.some(({ working }) => working)) return false;
    return join.resetReason === ResetReason.protocolError || !subflows.some(({ established }) => established);
  }

  /** The peer is gone. If all that it still owed us was the acknowledgment of our end, nothing was lost. */
  private lose(failure: Failure): void {
    const { connection } = this;
    const { sender, receiver } = connection;
    const delivered =
      receiver.finished && sender.acked === sender.written && (sender.fin === 'sent' || sender.fin === 'acked');
    if (!delivered) return connection.fail(failure);
    sender.fin = 'acked';
    this.tearDown(false);
  }

  private end(): void {
    const { connection } = this;
    this.phase = 'over';
    this.timer.dispose();
    connection.opening.forgetToken();
    connection.signals.clear();
    connection.addresses.close();
    connection.extensions?.close();
    connection.paths?.close();
    connection.sender.close();
    connection.wake();
  }
}
