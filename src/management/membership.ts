// One enrolment while the agent runs: its secrets, its clock, its policy and its connection.
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { SecretStore } from '../host/keychain.ts';
import { messageOf } from '../host/text.ts';
import type { DeviceKeys, Refusal } from '../session/keys.ts';
import type { Device, EnrolmentStatus, Exposure, ManagementClientOptions, PublicAddresses } from './api.ts';
import { type ConnectionOwner, ManagementConnection } from './connection.ts';
import { makeCookie } from './cookie.ts';
import { dial, type Dialer, type Target } from './dial.ts';
import { deleteSecrets, type EnrolmentRecord, type KeptSecrets, loadSecrets, saveSecrets } from './enrolment.ts';
import { fingerprintOf } from './keys.ts';
import { MAX_REASON_LENGTH, MAX_WARNINGS, type MessageOf } from './messages.ts';
import type { SignedPolicy } from './policy.ts';
import { PolicyEnforcer } from './policy-enforcer.ts';
import type { Credentials } from './tls.ts';

/** A keychain that asks for its password does not hold up the agent's start for longer. */
const KEYCHAIN_WAIT_MS = 2000;
const KEYCHAIN_RETRY_MS = { first: 5000, last: 600_000 };
const LEAVE_TIMEOUT_MS = 5000;
/** A smaller change of the clock's offset is not worth a write. */
const CLOCK_SLACK_MS = 5000;

const ENDINGS = {
  revoked: 'Your administrator has revoked this device. Ask for a new invitation, or run "plait leave".',
  expired: 'This device was away for so long that its certificate expired. Ask for a new invitation.',
};

export class Membership implements ConnectionOwner {
  readonly now: () => number;
  /** Set while cookies can be made. */
  device: Device | undefined;
  /** Set while encrypted tunnels can be made. */
  sessionKeys: DeviceKeys | undefined;
  private kept: KeptSecrets | undefined;
  private cookieKey = Buffer.alloc(0);
  private clockOffsetMs: number;
  private readonly policy: PolicyEnforcer;
  private keyProblem = 'the keychain has not answered yet';
  private keychainTimer: NodeJS.Timeout | undefined;
  private connection: ManagementConnection | undefined;
  private stopped = false;

  constructor(
    private readonly record: EnrolmentRecord,
    private readonly secrets: SecretStore,
    private readonly options: ManagementClientOptions,
  ) {
    this.now = options.now ?? Date.now;
    this.clockOffsetMs = record.current.clockOffsetMs;
    this.policy = new PolicyEnforcer(record, options);
  }

  get dialer(): Dialer {
    return this.options;
  }

  get addresses(): PublicAddresses {
    return this.record.current.addresses;
  }

  get status(): EnrolmentStatus {
    const { addresses, pin, device, ended } = this.record.current;
    const channel = ended ? undefined : this.connection?.connected;
    return {
      converter: addresses.name,
      fingerprint: fingerprintOf(pin),
      device,
      state: ended ?? (this.kept ? (channel ? 'connected' : 'connecting') : 'locked'),
      managementPort: addresses.management[0]!.port,
      policy: this.policy.number,
      secrets: this.kept?.place ?? 'keychain',
      channel: channel?.describe(),
      awaitingApproval: this.policy.withheld.length > 0 ? this.policy.withheld : undefined,
      notices: ended ? [ENDINGS[ended]] : this.notices(),
    };
  }

  /** Takes up a stored enrolment. */
  async resume(): Promise<void> {
    if (this.record.current.ended) return;
    await this.policy.resume();
    await Promise.race([this.unlock(KEYCHAIN_RETRY_MS.first), sleep(KEYCHAIN_WAIT_MS, undefined, { ref: false })]);
  }

  begin(kept: KeptSecrets): void {
    if (this.stopped) return;
    const { id, device: name } = this.record.current;
    this.kept = kept;
    this.cookieKey = Buffer.from(kept.secrets.cookieKey, 'base64');
    this.device = { id, name, exportedSecret: Buffer.from(kept.secrets.exportedSecret, 'base64') };
    this.deriveSessionKeys();
    this.connection = new ManagementConnection(this);
  }

  makeCookie(request: Uint8Array): Uint8Array | undefined {
    return this.device && makeCookie(this.device.id, this.cookieKey, this.now() + this.clockOffsetMs, request);
  }

  cookieRefused(): void {
    this.connection?.check();
  }

  sessionRefused(refusal: Refusal): void {
    if (!this.device) return;
    void this.connection?.stop();
    this.onEnded(refusal).catch((error: unknown) => this.options.log.warn(messageOf(error)));
  }

  liftPolicy(): Promise<void> {
    return this.policy.lift();
  }

  mayHaveRestarted(): void {
    this.connection?.probe();
  }

  networkChanged(): void {
    this.connection?.networkChanged();
  }

  async stop(): Promise<void> {
    this.stopped = true;
    clearTimeout(this.keychainTimer);
    await this.connection?.stop();
  }

  /** Tells the converter if it can be reached, and forgets the enrolment either way. */
  async leave(): Promise<void> {
    await this.stop();
    this.record.remove();
    await deleteSecrets(this.secrets, this.record.current.id);
    // Until it has been told, the converter stays in use: the word may have to go through its tunnel.
    if (!this.device) return;
    try {
      const channel = await dial(
        { ...this.target(), tcpAo: 'off' },
        this.options,
        AbortSignal.timeout(LEAVE_TIMEOUT_MS),
      );
      await channel.ask({ type: 'leave' }, 'refused');
    } catch {
      this.options.log.warn(
        'The converter was not told that this device has left. Ask your administrator to revoke it.',
      );
    }
  }

  target(): Target {
    const { addresses, pin } = this.record.current;
    return {
      endpoints: addresses.management,
      pin,
      credentials: this.kept?.secrets,
      tcpAo: this.options.tcpAo?.() ?? 'on',
      // Only this connection can bring the key, so without one it goes outside.
      tunnelled: this.sessionKeys !== undefined && (this.options.mustTunnel?.() ?? false),
    };
  }

  report(): MessageOf<'report'> {
    const warnings = this.options.warnings?.().slice(0, MAX_WARNINGS);
    return {
      ...this.policy.report(),
      warnings: warnings?.length ? warnings.map((text) => text.slice(0, MAX_REASON_LENGTH)) : undefined,
    };
  }

  onClockOffset(clockOffsetMs: number): void {
    this.clockOffsetMs = clockOffsetMs;
    if (Math.abs(clockOffsetMs - this.record.current.clockOffsetMs) > CLOCK_SLACK_MS)
      this.record.update({ clockOffsetMs });
  }

  onSessionKey(sessionKey: string | undefined): void {
    if (sessionKey === this.record.current.sessionKey) return;
    this.record.update({ sessionKey });
    this.deriveSessionKeys();
    this.onChange();
  }

  onAddresses(addresses: PublicAddresses): void {
    if (isDeepStrictEqual(addresses, this.record.current.addresses)) return;
    this.record.update({ addresses });
    this.onChange();
  }

  async onPolicy(signed: SignedPolicy): Promise<void> {
    await this.policy.receive(signed);
    this.onChange();
  }

  async approve(exposures: readonly Exposure[]): Promise<void> {
    if (!(await this.policy.approve(exposures))) return;
    this.connection?.check();
    this.onChange();
  }

  /** The old certificate stays good until its end, so a failure here costs only another renewal. */
  async onRenewed(credentials: Credentials): Promise<void> {
    if (!this.kept) return;
    try {
      this.kept = await saveSecrets(this.secrets, this.record.current.id, { ...this.kept.secrets, ...credentials });
      this.options.log.info("This device's certificate was renewed.");
    } catch (error) {
      this.options.log.warn(`The renewed certificate could not be stored: ${messageOf(error)}`);
    }
  }

  async onEnded(ended: Refusal): Promise<void> {
    this.device = this.sessionKeys = undefined;
    this.record.update({ ended });
    this.options.log.warn(ENDINGS[ended]);
    await this.policy.lift();
    this.onChange();
    await deleteSecrets(this.secrets, this.record.current.id);
  }

  onChange(): void {
    this.options.onChange?.();
  }

  private deriveSessionKeys(): void {
    const { id, sessionKey } = this.record.current;
    const converterKey = sessionKey === undefined ? undefined : Buffer.from(sessionKey, 'base64');
    this.sessionKeys = converterKey && { id, secret: this.cookieKey, converterKey };
  }

  /** At login the agent may well start before the keychain is unlocked. */
  private async unlock(retryMs: number): Promise<void> {
    try {
      this.begin(await loadSecrets(this.secrets, this.record.current.id));
    } catch (error) {
      this.keyProblem = messageOf(error);
      const retry = (): void => void this.unlock(Math.min(KEYCHAIN_RETRY_MS.last, 2 * retryMs));
      if (!this.stopped) this.keychainTimer = setTimeout(retry, retryMs).unref();
    }
    // The owner has no client to look at until its start has resolved.
    setImmediate(() => this.stopped || this.onChange());
  }

  private notices(): string[] {
    return [
      !this.kept &&
        `This device's key cannot be read (${this.keyProblem}). Unlock the keychain, or leave and join again.`,
      this.kept?.place === 'file' &&
        "No keychain could be used, so this device's key is in a file that only your account can read.",
      this.policy.refusal,
      this.connection?.problem,
    ].filter((notice) => typeof notice === 'string');
  }
}
