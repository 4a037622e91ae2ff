import type { CongestionGroup } from '../../congestion/controller.ts';
import type { WireDsn } from '../../packet/dss.ts';
import { encodeMptcpOption, type MptcpOption, parseMptcpOption } from '../../packet/mptcp-option.ts';
import { MIN_MPTCP_OPTION_LENGTH } from '../../packet/option-kind.ts';
import type { Segment } from '../../packet/segment.ts';
import type { Environment } from '../environment.ts';
import type { MpCapable } from '../handshake/mp-capable.ts';
import type { Signals } from '../paths/signals.ts';
import type { Subflow } from '../subflow.ts';
import { BottleneckFeedback } from './bottleneck-feedback.ts';
import { type ControlMessage, ControlStream, ControlType } from './control-stream.ts';
import { KeySelection } from './key-selection.ts';
import type { ExtensionName, ExtensionTerms } from './terms.ts';
import { TrustTable } from './trust.ts';

/** Most connections are over by then, and are spared the packets and the arithmetic. */
const MATURE_MS = 2000;
/** Long enough to find out that the first path only meddles with options, and that a fallback is the remedy. */
const THIRD_ACK_TIMEOUT_MS = 1500;
/** The draft's default: the two hours of a keep-alive, and the four minutes that a NAT adds (RFC 5382). */
const DEFAULT_INACTIVITY_SECONDS = 7440;
const MIN_INACTIVITY_SECONDS = 10;
const MAX_INACTIVITY_SECONDS = 0xffff;

/** The extensions that one connection has agreed on. */
export class Extensions {
  readonly names: readonly ExtensionName[];
  readonly control: ControlStream | undefined;
  readonly trust: TrustTable | undefined;
  private readonly keySelection: KeySelection | undefined;
  private readonly feedback: BottleneckFeedback | undefined;
  private agreedInactivityMs: number | undefined;
  /** When the dialling end starts its exchanges, or the listening end stops waiting for the third ACK. */
  private deadline: number;

  constructor(
    private readonly env: Environment,
    readonly terms: ExtensionTerms,
    private readonly handshake: MpCapable,
    private readonly signals: Pick<Signals, 'send' | 'cancel'>,
    congestion: CongestionGroup,
    openedAt: number,
  ) {
    const unauthenticated = terms.use.includes('authentication') && !handshake.authenticated;
    this.names = unauthenticated ? terms.use.filter((name) => name !== 'authentication') : terms.use;
    if (this.names.includes('controlStream')) {
      this.control = new ControlStream(env, handshake);
      this.keySelection = new KeySelection(env, handshake, this.control);
      this.feedback = new BottleneckFeedback(env, handshake.active, congestion, this.control);
    }
    if (this.names.includes('trustedPaths')) this.trust = new TrustTable(env.counters, handshake, signals);
    this.deadline = handshake.active ? openedAt + MATURE_MS : Infinity;
  }

  get due(): number {
    return Math.min(this.deadline, this.control?.due ?? Infinity);
  }

  /** How long both ends keep the connection with no subflow, once the peer's option has come. */
  get inactivityMs(): number | undefined {
    return this.agreedInactivityMs;
  }

  onSubflow(subflow: Subflow): void {
    this.trust?.declare(subflow);
  }

  /** For data on one of several subflows. */
  onData(subflow: Subflow, segment: Segment): void {
    this.feedback?.onData(subflow, segment);
  }

  /** The first path may have died with the third ACK on it, which ends a standard connection. */
  onJoinWithoutKey(): void {
    if (this.terms.key) this.deadline = Math.min(this.deadline, this.env.now + THIRD_ACK_TIMEOUT_MS);
  }

  /**
   * draft-hoang-mptcp-inactivity-time, sections 4.2 and 6. The listener answers with the time that it grants. Returns
   * whether a time has been agreed.
   */
  onInactivityOption(seconds: number): boolean {
    if (!this.names.includes('inactivityTimer') || seconds < MIN_INACTIVITY_SECONDS) return false;
    const agreed = Math.min(seconds, this.ownInactivity);
    this.agreedInactivityMs = agreed * 1000;
    if (this.handshake.active) this.signals.cancel('inactivity');
    else this.sendInactivity(agreed, 1);
    return true;
  }

  /** Returns whether the former keys have been retired. */
  onControlAck(ack: WireDsn): boolean {
    return this.control!.onAck(ack) === ControlType.keySelect && this.keySelection!.onDelivered();
  }

  /** Returns the option that the message carries, if it is one. An unknown type is passed over. */
  onMessage({ type, value }: ControlMessage, subflows: readonly Subflow[]): MptcpOption | 'keys-retired' | undefined {
    if (type === ControlType.keySelect && this.keySelection!.onMessage(value)) return 'keys-retired';
    if (type === ControlType.bottlenecks) this.feedback!.onMessage(value, subflows);
    return type === ControlType.signal && value.length >= MIN_MPTCP_OPTION_LENGTH ? parseMptcpOption(value) : undefined;
  }

  onTimer(): 'assume-key' | undefined {
    if (this.due < this.deadline) {
      this.control!.onTimer();
      return undefined;
    }
    this.deadline = Infinity;
    if (!this.handshake.active) return 'assume-key';
    if (!this.handshake.multipath) return undefined;
    if (this.names.includes('inactivityTimer')) this.sendInactivity(this.ownInactivity);
    this.keySelection?.offer();
    return undefined;
  }

  private get ownInactivity(): number {
    const seconds = this.terms.inactivitySeconds ?? DEFAULT_INACTIVITY_SECONDS;
    return Math.min(MAX_INACTIVITY_SECONDS, Math.max(MIN_INACTIVITY_SECONDS, Math.round(seconds)));
  }

  private sendInactivity(seconds: number, attempts?: number): void {
    this.signals.send('inactivity', encodeMptcpOption({ type: 'inactivity', seconds }), { attempts });
  }
}
