import { encodeMptcpOption, ResetReason } from '../packet/mptcp-option.ts';
import { FIN, type Segment, SYN } from '../packet/segment.ts';
import type { Connection } from './connection.ts';
import type { MptcpCounters } from './counters.ts';
import type { Subflow } from './subflow.ts';

type Cause = Extract<keyof MptcpCounters, `fallback${string}`>;

/** In an MP_FAIL that blames no data. */
const NO_DSN = { high: 0, low: 0, wide: true };
/** One lost answer may be chance. */
const SIGNS_TO_BELIEVE = 2;
/** Repeats closer together are the network's duplicates, not the peer's timeouts. */
const MIN_REPEAT_INTERVAL_MS = 400;

/**
 * Decides when a connection goes on as plain TCP (RFC 8684 section 3.7).
 *
 * That is safe only while the first subflow has carried both streams whole, in order and once: then its bytes are the
 * streams' bytes. Anything that may break this calls `forbid`, and from then on a meddled subflow can only be reset.
 */
export class Fallback {
  allowed = true;
  /** Where the segment with the infinite mapping starts: zero if none is owed, Infinity until it is sent. */
  infiniteMappingAt = 0;
  /** Data of ours has been acknowledged together with a Data ACK, so options pass both ways. */
  private proven = false;
  private signsOfDropping = 0;
  private trialOut = false;
  private repeatedAt = -Infinity;

  constructor(private readonly connection: Connection) {}

  /** Options have passed both ways, or falling back is out of the question anyway. */
  get unlikely(): boolean {
    return !this.allowed || (this.proven && this.connection.receiver.confirmed);
  }

  forbid(): void {
    this.allowed = false;
  }

  /** The connection never was MPTCP. */
  decline(): void {
    this.connection.multipath = false;
    this.connection.opening.forgetToken();
  }

  enter(cause: Cause): void {
    const { connection } = this;
    const { env, first, receiver, sender, signals } = connection;
    env.counters[cause]++;
    this.decline();
    if (cause === 'fallbackNotOffered') return;
    if (cause === 'fallbackOptionsStripped') connection.report('optionsStripped');
    if (cause === 'fallbackOptionsDropped') connection.report('optionsDropped');
    if (connection.extensions?.terms.required) return connection.fail({ kind: 'meddled' });
    for (const subflow of connection.subflows) if (subflow !== first) subflow.reset(ResetReason.middlebox);

    // The path may pass options in one direction, so tell the peer in both ways that the RFC has.
    signals.clear();
    const aboutData = cause === 'fallbackChecksum' || cause === 'fallbackByPeer';
    const dsn = (aboutData && receiver.space?.toWire(receiver.next)) || NO_DSN;
    signals.send('fail', encodeMptcpOption({ type: 'fail', dsn }), {
      subflow: first,
      attempts: cause === 'fallbackByPeer' ? 1 : undefined,
    });
    this.infiniteMappingAt = Infinity;
    first.inbound.releaseHeld();
    sender.onPlainAck(first);
  }

  /** Falls back if that is safe, and otherwise gives the subflow up. */
  onOptionsMissing(subflow: Subflow): void {
    // Unmapped bytes on hold may include what the peer has sent twice, not knowing that its mappings are lost.
    const safe = this.allowed && subflow === this.connection.first && !subflow.inbound.holdsUnmapped;
    if (safe && (!this.proven || !this.connection.receiver.confirmed)) return this.enter('fallbackOptionsStripped');
    this.connection.env.counters.subflowsMeddled++;
    subflow.resetAsMeddled('optionsStripped');
  }

  /** Until the path has proved itself, data must be acknowledged with a Data ACK. */
  onDataAcknowledged(subflow: Subflow, segment: Segment): void {
    if (subflow.proven) return;
    if (segment.dss.hasAck) this.proven = subflow.proven = true;
    else if (!segment.hasMptcp) this.onOptionsMissing(subflow);
  }

  /** The peer has sent MP_FAIL or an infinite mapping, and so vouches that its own data is contiguous. */
  onPeerFallback(subflow: Subflow): void {
    if (this.allowed && subflow === this.connection.first) this.enter('fallbackByPeer');
    else subflow.resetAsMeddled('optionsStripped');
  }

  /** The peer repeats itself, so it has not heard our answer. */
  onRepeat(segment: Segment): void {
    const { opening, first, env } = this.connection;
    if (!first.tcb.synchronized) {
      if (!segment.find('capable')) this.enter('fallbackNotOffered');
    } else if (this.allowed && !opening.keyConfirmed) {
      if (segment.flags & SYN) return this.sendTrial();
      if (!segment.find('capable') || env.now - this.repeatedAt < MIN_REPEAT_INTERVAL_MS) return;
      this.repeatedAt = env.now;
      if (++this.signsOfDropping < SIGNS_TO_BELIEVE) return;
      // The peer can tell better: it falls back if the second of these two is the only one to arrive.
      first.tcb.sendAck();
      first.sendAckWith(() => {});
    }
  }

  /** Only the bare half of a trial was answered: had the third ACK arrived, the answer would have an option. */
  onBareAck(): void {
    if (!this.trialOut || !this.allowed || this.connection.opening.keyConfirmed) return;
    this.trialOut = false;
    if (++this.signsOfDropping < SIGNS_TO_BELIEVE) this.sendTrial();
    else this.enter('fallbackOptionsDropped');
  }

  /** A subflow's FIN from a peer that is still speaking MPTCP has an option. A bare one must not be answered in kind. */
  checkFin(subflow: Subflow, segment: Segment): void {
    if (segment.flags & FIN && !segment.hasMptcp && !this.connection.receiver.finished) this.onOptionsMissing(subflow);
  }

  /** After a fallback: a peer that has not followed, and maps data out of line, would corrupt the stream. */
  contradicts(segment: Segment): boolean {
    const { dss } = segment;
    const { space, origin, next } = this.connection.receiver;
    if (dss.hasMapping && dss.control && this.connection.extensions?.control) return true;
    if (!dss.hasMapping || !space || dss.ssn === 0) return false;
    return ((space.toOffset(dss.dsn, next) - origin + 1 - dss.ssn) | 0) !== 0;
  }

  /** Tells dropped options from an outage: the third ACK, then a probe without options, which commits us to nothing. */
  private sendTrial(): void {
    const { first } = this.connection;
    this.trialOut = true;
    first.tcb.sendAck();
    first.sendBareProbe();
  }
}
