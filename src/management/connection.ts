// Keeps an enrolled device connected to its converter, and passes on what that says.
import { messageOf } from '../host/text.ts';
import type { PublicAddresses } from './api.ts';
import { type Channel, dial, type Dialer, type Target } from './dial.ts';
import { generateTlsKey, publicKeyOf } from './keys.ts';
import type { ConverterMessage, MessageOf } from './messages.ts';
import type { SignedPolicy } from './policy.ts';
import { ANSWER_TIMEOUT_MS, REPORT_INTERVAL_MS } from './timing.ts';
import { type Credentials, proveKey } from './tls.ts';

const FIRST_RETRY_MS = 500;
const LAST_RETRY_MS = 120_000;
/** Many connections can have their cookies refused at once, and each calls `check`. */
const CHECK_SPACING_MS = 1000;
/** A reset may be a server's and not a sign of a restart, and each probe costs the converter a disk write. */
const PROBE_SPACING_MS = 15_000;
const PROBE_TIMEOUT_MS = 3000;

const NEEDS_TCP_AO = 'The converter requires TCP-AO, which this connection lacks. No new policy arrives meanwhile.';

export interface ConnectionOwner {
  readonly dialer: Dialer;
  readonly now: () => number;
  target(): Target;
  report(): MessageOf<'report'>;
  onClockOffset(offsetMs: number): void;
  onSessionKey(key: string | undefined): void;
  onAddresses(addresses: PublicAddresses): void;
  onPolicy(policy: SignedPolicy): Promise<void>;
  onRenewed(credentials: Credentials): Promise<void>;
  onEnded(reason: 'revoked' | 'expired'): Promise<void>;
  /** `connected` or `problem` has changed. */
  onChange(): void;
}

export class ManagementConnection {
  /** Set once the converter has answered on it. */
  connected: Channel | undefined;
  /** Why the last attempt failed. */
  problem: string | undefined;
  private channel: Channel | undefined;
  private readonly stopping = new AbortController();
  private readonly running: Promise<void>;
  private retryMs = FIRST_RETRY_MS;
  /** The next report, the wait for an answer, or the wait to dial again. */
  private timer: NodeJS.Timeout | undefined;
  private wake: (() => void) | undefined;
  private checkTimer: NodeJS.Timeout | undefined;
  private checkWanted = false;
  private probeTimer: NodeJS.Timeout | undefined;
  private probeWanted = false;
  /** When each unanswered report was sent, by the laptop's clock. */
  private unanswered: number[] = [];
  private dialled: Target | undefined;
  private nextKey: string | undefined;

  constructor(private readonly owner: ConnectionOwner) {
    this.running = this.run();
  }

  /** Asks the converter for its time and state, or stops waiting to dial it. */
  check(): void {
    this.checkWanted = this.checkTimer !== undefined;
    if (this.checkWanted || this.stopping.signal.aborted) return;
    this.checkTimer = setTimeout(() => {
      this.checkTimer = undefined;
      if (this.checkWanted) this.check();
    }, CHECK_SPACING_MS).unref();
    if (this.channel && this.unanswered.length === 0) this.report(this.channel);
    this.wake?.();
  }

  /** Tests the connection. A converter that has crashed cannot sign a reset, so under TCP-AO only a timeout shows it. */
  probe(): void {
    this.probeWanted = this.probeTimer !== undefined;
    if (this.probeWanted || this.stopping.signal.aborted) return;
    this.probeTimer = setTimeout(() => {
      this.probeTimer = undefined;
      if (this.probeWanted) this.probe();
    }, PROBE_SPACING_MS).unref();
    const { connected } = this;
    if (!connected) {
      this.retryMs = FIRST_RETRY_MS;
      return this.wake?.();
    }
    if (this.unanswered.length === 0) this.report(connected);
    this.after(PROBE_TIMEOUT_MS, () => connected.close('The converter did not answer.'));
  }

  /** Plain TCP is tied to a link that may have gone, and MPTCP may be possible by now. */
  networkChanged(): void {
    this.retryMs = FIRST_RETRY_MS;
    if (this.channel?.describe().protocol === 'tcp' || this.isOutdated()) this.channel?.close();
    this.check();
  }

  stop(): Promise<void> {
    this.stopping.abort();
    clearTimeout(this.checkTimer);
    clearTimeout(this.probeTimer);
    this.channel?.close();
    this.wake?.();
    return this.running;
  }

  private async run(): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      try {
        this.dialled = this.owner.target();
        await this.converse(await dial(this.dialled, this.owner.dialer, signal));
      } catch (error) {
        // The end of a connection that had worked is no problem unless the next cannot be made.
        if (!this.connected) this.problem = messageOf(error);
      }
      this.channel?.close();
      this.channel = this.connected = this.nextKey = undefined;
      this.unanswered = [];
      clearTimeout(this.timer);
      if (signal.aborted) return;
      this.owner.onChange();
      await new Promise<void>((resolve) => {
        this.wake = resolve;
        // Jitter, so that a restarted converter's devices do not all reconnect at once.
        this.after(this.retryMs * (0.5 + Math.random() / 2), resolve);
        this.retryMs = Math.min(LAST_RETRY_MS, 2 * this.retryMs);
      });
      this.wake = undefined;
    }
    clearTimeout(this.timer);
  }

  private async converse(channel: Channel): Promise<void> {
    this.channel = channel;
    if (this.stopping.signal.aborted || this.isOutdated()) return;
    this.report(channel);
    for await (const message of channel.messages) {
      if (this.stopping.signal.aborted) return;
      await this.handle(message, channel);
    }
  }

  private async handle(message: ConverterMessage, channel: Channel): Promise<void> {
    switch (message.type) {
      case 'state':
        return this.handleState(message, channel);
      case 'addresses':
        return this.owner.onAddresses(message.addresses);
      case 'policy':
        await this.owner.onPolicy(message.policy);
        return this.report(channel);
      case 'renewed':
        if (this.nextKey) await this.owner.onRenewed({ privateKey: this.nextKey, certificate: message.certificate });
        this.nextKey = undefined;
        return;
      case 'refused':
        if (message.reason === 'unprotected') throw new Error(NEEDS_TCP_AO);
        // A converter that has lost its records may get them back, so only a definite answer ends the enrolment.
        if (message.reason !== 'revoked' && message.reason !== 'expired') {
          throw new Error('The converter has no record of this device. Tell your administrator.');
        }
        this.stopping.abort();
        return this.owner.onEnded(message.reason);
      default:
        throw new Error(`The converter sent "${message.type}" out of turn.`);
    }
  }

  private handleState({ time, renew, sessionKey }: MessageOf<'state'>, channel: Channel): void {
    // Counted from the sending, the estimate is early by up to a round trip and never late. A late one would date
    // cookies before the start of a converter that has just restarted.
    const sent = this.unanswered.shift();
    if (sent !== undefined) this.owner.onClockOffset(time - sent);
    this.owner.onSessionKey(sessionKey);
    if (this.isOutdated()) return channel.close();
    if (this.unanswered.length === 0) this.after(REPORT_INTERVAL_MS, () => this.report(channel));
    if (renew && !this.nextKey) {
      this.nextKey = generateTlsKey();
      channel.send({
        type: 'renew',
        publicKey: publicKeyOf(this.nextKey),
        proof: proveKey(channel.socket, this.nextKey),
      });
    }
    if (this.connected) return;
    this.connected = channel;
    this.problem = undefined;
    this.retryMs = FIRST_RETRY_MS;
    this.owner.onChange();
  }

  /** Whether the settings now ask for another kind of connection. */
  private isOutdated(): boolean {
    const { tcpAo, tunnelled } = this.owner.target();
    return tcpAo !== this.dialled?.tcpAo || tunnelled !== this.dialled?.tunnelled;
  }

  private report(channel: Channel): void {
    if (this.unanswered.push(this.owner.now()) === 1) {
      this.after(ANSWER_TIMEOUT_MS, () => channel.close('The converter did not answer.'));
    }
    channel.send(this.owner.report());
  }

  private after(delayMs: number, action: () => void): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(action, delayMs);
  }
}
