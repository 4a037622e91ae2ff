import { encodeMptcpOption } from '../../packet/mptcp-option.ts';
import type { Timer } from '../../tcp/environment.ts';
import type { Connection } from '../connection.ts';
import type { Subflow } from '../subflow.ts';
import { BottleneckFeedback } from './bottleneck-feedback.ts';
import { ControlStream } from './control-stream.ts';
import { KeySelection } from './key-selection.ts';
import type { ExtensionName, ExtensionTerms } from './terms.ts';
import { TrustTable } from './trust.ts';

/** Most connections are over by then, and are spared the packets and the arithmetic. */
const MATURE_MS = 2000;
/** Long enough to find out that the first path only meddles with options, and that a fallback is the remedy. */
const THIRD_ACK_PATIENCE_MS = 1500;
/** The draft's default: the two hours of a keep-alive, and the four minutes that a NAT adds (RFC 5382). */
const DEFAULT_INACTIVITY_SECONDS = 7440;
const MIN_INACTIVITY_SECONDS = 10;
const MAX_INACTIVITY_SECONDS = 0xffff;

/** The extensions that one connection has agreed on. */
export class Extensions {
  readonly names: readonly ExtensionName[];
  readonly control: ControlStream | undefined;
  readonly keySelection: KeySelection | undefined;
  readonly feedback: BottleneckFeedback | undefined;
  readonly trust: TrustTable | undefined;
  /** How long both ends keep the connection with no subflow, once the peer's option has come. */
  inactivityMs: number | undefined;
  private timer: Timer | undefined;

  constructor(
    private readonly connection: Connection,
    readonly terms: ExtensionTerms,
  ) {
    const unauthenticated = terms.use.includes('authentication') && !connection.opening.secret;
    this.names = unauthenticated ? terms.use.filter((name) => name !== 'authentication') : terms.use;
    if (this.names.includes('controlStream')) {
      this.control = new ControlStream(connection);
      this.keySelection = new KeySelection(connection, this.control);
      this.feedback = new BottleneckFeedback(connection, this.control);
    }
    if (this.names.includes('trustedPaths')) this.trust = new TrustTable(connection);
    if (!connection.active) return;
    this.timer = connection.env.timer({ onTimer: () => this.onMature() });
    this.timer.arm(connection.first.openedAt + MATURE_MS);
    for (const subflow of connection.subflows) if (subflow.established) this.onSubflow(subflow);
  }

  onSubflow(subflow: Subflow): void {
    this.trust?.declare(subflow);
  }

  /** The first path may have died with the third ACK on it, which ends a standard connection. */
  onJoinWithoutKey(): void {
    const { env, opening } = this.connection;
    const { key } = this.terms;
    if (!key || this.timer) return;
    this.timer = env.timer({ onTimer: () => opening.assumeKey(key) });
    this.timer.arm(env.now + THIRD_ACK_PATIENCE_MS);
  }

  /** draft-hoang-mptcp-inactivity-time, sections 4.2 and 6. The listener answers with the time that it grants. */
  onInactivityOption(seconds: number): void {
    const { connection } = this;
    if (!this.names.includes('inactivityTimer')) return;
    if (seconds < MIN_INACTIVITY_SECONDS) return;
    const agreed = Math.min(seconds, this.ownInactivity);
    this.inactivityMs = agreed * 1000;
    if (connection.active) connection.signals.cancel('inactivity');
    else this.sendInactivity(agreed, 1);
    connection.lifetime.review();
  }

  close(): void {
    this.timer?.dispose();
    this.control?.close();
  }

  private get ownInactivity(): number {
    const seconds = this.terms.inactivitySeconds ?? DEFAULT_INACTIVITY_SECONDS;
    return Math.min(MAX_INACTIVITY_SECONDS, Math.max(MIN_INACTIVITY_SECONDS, Math.round(seconds)));
  }

  private onMature(): void {
    this.timer = undefined;
    if (!this.connection.multipath) return;
    if (this.names.includes('inactivityTimer')) this.sendInactivity(this.ownInactivity);
    this.keySelection?.offer();
  }

  private sendInactivity(seconds: number, attempts?: number): void {
    this.connection.signals.send('inactivity', encodeMptcpOption({ type: 'inactivity', seconds }), { attempts });
  }
}
