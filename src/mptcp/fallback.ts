import type { MptcpCounters } from './counters.ts';
import type { Fault } from './fault.ts';
import type { ConnectionOptions } from './options.ts';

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

/** The one judge of whether a connection may go on as plain TCP (RFC 8684 section 3.7). */
export class Fallback {
  private joined = false;

  constructor(
    private readonly first: SubflowHistory,
    private readonly receiver: ReceiveHistory,
    private readonly checksums: ConnectionOptions['checksums'],
  ) {}

  /** The first subflow's bytes are the streams' bytes, so they can be read without mappings. Once false it stays so. */
  get safe(): boolean {
    const { first } = this;
    return !this.joined && first.intact && first.sentInOrder && first.receivedInOrder && !this.receiver.droppedData;
  }

  /** Options have passed both ways, or falling back is out of the question anyway. */
  get unlikely(): boolean {
    return !this.safe || this.optionsProven;
  }

  /** A further subflow has been authenticated, and the peer may send on it at any moment. */
  onJoin(): void {
    this.joined = true;
  }

  /** Defined if falling back is the remedy for this fault. */
  causeFor(fault: Fault, subflow: SubflowHistory): FallbackCause | undefined {
    if (subflow !== this.first || !this.safe) return undefined;
    switch (fault) {
      case 'options-missing':
        // Unmapped bytes on hold may include what the peer has sent twice, not knowing that its mappings are lost.
        return subflow.holdsUnmapped || this.optionsProven ? undefined : 'fallbackOptionsStripped';
      case 'options-dropped':
        return 'fallbackOptionsDropped';
      case 'peer-fell-back':
        // With MP_FAIL or an infinite mapping, the peer vouches that its own data is contiguous.
        return 'fallbackByPeer';
      case 'bad-checksum':
        return this.checksums === 'fallback' ? 'fallbackChecksum' : undefined;
      default:
        return undefined;
    }
  }

  private get optionsProven(): boolean {
    return this.first.dataAckSeen && this.receiver.confirmed;
  }
}
