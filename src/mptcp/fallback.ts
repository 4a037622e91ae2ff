import type { MptcpCounters } from './counters.ts';
import type { Fault } from './fault.ts';
import type { ConnectOptions } from './options.ts';

/** Time for a join or two, on another transport if need be. */
const QUARANTINE_MS = 4000;

/** Why a connection that had agreed on MPTCP leaves it. Each is also a counter. */
export type FallbackCause = Exclude<
  Extract<keyof MptcpCounters, `fallback${string}`>,
  'fallbackNotOffered' | 'fallbackSynRetries'
>;

/** What has happened on a subflow, as far as a fallback depends on it. */
export interface SubflowHistory {
  /** Neither end has closed or reset it. */
  readonly intact: boolean;
  /** Its bytes in that direction have been the stream's bytes: all of them, in order, once, and no others. */
  readonly sentInOrder: boolean;
  readonly receivedInOrder: boolean;
  /** Bytes wait for a mapping that has not come. */
  readonly holdsUnmapped: boolean;
  /** Data of ours has been acknowledged together with a Data ACK. */
  readonly dataAckSeen: boolean;
}

export interface ReceiveHistory {
  /** Mapped data has arrived. */
  readonly confirmed: boolean;
  /** Data has been dropped that its subflow had acknowledged. */
  readonly droppedData: boolean;
}

/**
 * The one judge of whether a connection may go on as plain TCP (RFC 8684 section 3.7).
 *
 * Where options start to vanish early, one end may fall back while the other resets the subflow, and the connection is
 * lost. With `confirmFallback` the dialling end leaves the choice to the listener. It quarantines the first subflow and
 * joins: a listener that still speaks MPTCP accepts the join, and one that has fallen back says so in its reset.
 */
export class Fallback {
  private joinAuthenticated = false;
  private joinCompleted = false;
  private controlStream = false;
  private quarantine: { readonly since: number; readonly wouldFallBack: boolean } | undefined;

  constructor(
    private readonly first: SubflowHistory,
    private readonly receiver: ReceiveHistory,
    private readonly handshake: { readonly dssSeen: boolean },
    private readonly options: Pick<ConnectOptions, 'checksums' | 'confirmFallback'>,
  ) {}

  /** The first subflow's bytes have been the streams' bytes, so the peer may have fallen back, and we could follow. */
  get possible(): boolean {
    const { first } = this;
    const inOrder = first.sentInOrder && first.receivedInOrder && !this.receiver.droppedData;
    return !this.joinCompleted && first.intact && inOrder;
  }

  /** We may also be the first to fall back, because the peer cannot have sent on a join. Once false it stays so. */
  get safe(): boolean {
    return !this.joinAuthenticated && this.possible;
  }

  /** Options have passed both ways, or falling back is out of the question anyway. */
  get unlikely(): boolean {
    return !this.possible || this.optionsProven;
  }

  /** Missing options lead to a quarantine. No join is allowed before the first DSS option (RFC 8684 section 3.1). */
  get confirms(): boolean {
    return this.handshake.dssSeen && this.possible && this.options.confirmFallback?.() === true;
  }

  /** When the quarantine ends. */
  get due(): number {
    return this.quarantine ? this.quarantine.since + QUARANTINE_MS : Infinity;
  }

  /** The peer may send on the join at any moment. */
  onJoinAuthenticated(): void {
    this.joinAuthenticated = true;
  }

  /** Both ends have the join, so neither has fallen back or will. */
  onJoinCompleted(): void {
    this.joinCompleted = true;
  }

  onControlStreamAgreed(): void {
    this.controlStream = true;
  }

  /** Undefined if the connection cannot go on over this subflow. */
  remedyFor(fault: Fault, subflow: SubflowHistory): FallbackCause | 'quarantine' | undefined {
    if (subflow !== this.first) return undefined;
    if (fault === 'options-missing' && this.confirms) return 'quarantine';
    // With MP_FAIL or an infinite mapping, the peer vouches that its own data is contiguous.
    if (fault === 'peer-fell-back') return this.safe || this.confirms ? 'fallbackByPeer' : undefined;
    if (!this.safe) return undefined;
    switch (fault) {
      case 'options-missing':
        return this.mayFallBackUnasked ? 'fallbackOptionsStripped' : undefined;
      case 'options-dropped':
        return 'fallbackOptionsDropped';
      case 'bad-checksum':
        return this.options.checksums === 'fallback' ? 'fallbackChecksum' : undefined;
      default:
        return undefined;
    }
  }

  /** Returns false if it has begun already. */
  beginQuarantine(now: number): boolean {
    if (this.quarantine) return false;
    this.quarantine = { since: now, wouldFallBack: this.mayFallBackUnasked };
    return true;
  }

  /**
   * Whether to fall back although the peer has not said that it did. That takes the same facts as without a quarantine,
   * and that the peer cannot have sent bytes twice since: none are `holding`, or its `timeoutMs` has yet to pass.
   */
  mayFallBackUnconfirmed(now: number, holding: boolean, timeoutMs: number): boolean {
    const { quarantine } = this;
    return quarantine?.wouldFallBack === true && this.safe && (!holding || now - quarantine.since < timeoutMs);
  }

  endQuarantine(): void {
    this.quarantine = undefined;
  }

  /** Unmapped bytes on hold may include what the peer has sent twice, not knowing that its mappings are lost. */
  private get mayFallBackUnasked(): boolean {
    // Our Data ACK lets the peer start on control bytes, which without their options would pass for data.
    const controlMayCome = this.controlStream && this.receiver.confirmed;
    return this.safe && !this.first.holdsUnmapped && !this.optionsProven && !controlMayCome;
  }

  private get optionsProven(): boolean {
    return this.first.dataAckSeen && this.receiver.confirmed;
  }
}
