// One enrolment while the agent runs: its secrets, its clock, its policy and its connection.
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { SecretStore } from '../host/keychain.ts';
import type { Store } from '../host/store.ts';
import { messageOf } from '../host/text.ts';
import type { DeviceKeys, Refusal } from '../session/keys.ts';
import type {
  Device,
  EnrolmentStatus,
  Exposure,
  ManagementClientOptions,
  PublicAddresses,
  PushedPolicy,
} from './api.ts';
import { type ConnectionOwner, ManagementConnection } from './connection.ts';
import { makeCookie } from './cookie.ts';
import { dial, type Target } from './dial.ts';
import { deleteSecrets, type Enrolment, type KeptSecrets, loadSecrets, saveSecrets } from './enrolment.ts';
import { exposuresOf, includesExposure, withhold } from './exposure.ts';
import { fingerprintOf } from './keys.ts';
import { MAX_REASON_LENGTH, MAX_WARNINGS, type MessageOf } from './messages.ts';
import { openPolicy, type SignedPolicy } from './policy.ts';
import { describeExposure } from './status.ts';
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
  private policyInForce = 0;
  private refusal: string | undefined;
  private withheld: readonly Exposure[] = [];
  private keyProblem = 'the keychain has not answered yet';
  private keychainTimer: NodeJS.Timeout | undefined;
  private connection: ManagementConnection | undefined;
  private stopped = false;

  constructor(
    private enrolment: Enrolment,
    private readonly store: Store<Enrolment>,
    private readonly secrets: SecretStore,
    readonly dialer: ManagementClientOptions,
  ) {
    this.now = dialer.now ?? Date.now;
    this.clockOffsetMs = enrolment.clockOffsetMs;
  }

  get addresses(): PublicAddresses {
    return this.enrolment.addresses;
  }

  get status(): EnrolmentStatus {
    const { addresses, pin, device, ended } = this.enrolment;
    const channel = ended ? undefined : this.connection?.connected;
    return {
      converter: addresses.name,
      fingerprint: fingerprintOf(pin),
      device,
      state: ended ?? (this.kept ? (channel ? 'connected' : 'connecting') : 'locked'),
      managementPort: addresses.management[0]!.port,
      policy: this.policyInForce,
      secrets: this.kept?.place ?? 'keychain',
      channel: channel?.describe(),
      awaitingApproval: this.withheld.length > 0 ? this.withheld : undefined,
      notices: ended ? [ENDINGS[ended]] : this.notices(),
    };
  }

  /** Takes up a stored enrolment. */
  async resume(): Promise<void> {
    const { ended, policy } = this.enrolment;
    if (ended) return;
    if (policy) await this.enforce(policy.signed, policy.number);
    if (!this.enrolment.approved) this.remember({ approved: [] });
    await Promise.race([this.unlock(KEYCHAIN_RETRY_MS.first), sleep(KEYCHAIN_WAIT_MS, undefined, { ref: false })]);
  }

  begin(kept: KeptSecrets): void {
    if (this.stopped) return;
    const { id, device: name } = this.enrolment;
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
    this.onEnded(refusal).catch((error: unknown) => this.dialer.log.warn(messageOf(error)));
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
    this.store.remove();
    await deleteSecrets(this.secrets, this.enrolment.id);
    // Until it has been told, the converter stays in use: the word may have to go through its tunnel.
    if (!this.device) return;
    try {
      const channel = await dial(
        { ...this.target(), tcpAo: 'off' },
        this.dialer,
        AbortSignal.timeout(LEAVE_TIMEOUT_MS),
      );
      await channel.ask({ type: 'leave' }, 'refused');
    } catch {
      this.dialer.log.warn(
        'The converter was not told that this device has left. Ask your administrator to revoke it.',
      );
    }
  }

  target(): Target {
    const { addresses, pin } = this.enrolment;
    return {
      endpoints: addresses.management,
      pin,
      credentials: this.kept?.secrets,
      tcpAo: this.dialer.tcpAo?.() ?? 'on',
      // Only this connection can bring the key, so without one it goes outside.
      tunnelled: this.sessionKeys !== undefined && (this.dialer.mustTunnel?.() ?? false),
    };
  }

  report(): MessageOf<'report'> {
    const withheld = this.withheld.map(({ setting, endpoint }) => `${setting} ${endpoint}`).join(', ');
    const waiting = withheld && `These wait for the user's approval: ${withheld}`.slice(0, MAX_REASON_LENGTH);
    const warnings = this.dialer.warnings?.().slice(0, MAX_WARNINGS);
    return {
      type: 'report',
      policy: this.policyInForce,
      refusal: this.refusal ?? (waiting || undefined),
      warnings: warnings?.length ? warnings.map((text) => text.slice(0, MAX_REASON_LENGTH)) : undefined,
    };
  }

  onClockOffset(clockOffsetMs: number): void {
    this.clockOffsetMs = clockOffsetMs;
    if (Math.abs(clockOffsetMs - this.enrolment.clockOffsetMs) > CLOCK_SLACK_MS) this.remember({ clockOffsetMs });
  }

  onSessionKey(sessionKey: string | undefined): void {
    if (sessionKey === this.enrolment.sessionKey) return;
    this.remember({ sessionKey });
    this.deriveSessionKeys();
    this.onChange();
  }

  onAddresses(addresses: PublicAddresses): void {
    if (isDeepStrictEqual(addresses, this.enrolment.addresses)) return;
    this.remember({ addresses });
    this.onChange();
  }

  async onPolicy(signed: SignedPolicy): Promise<void> {
    const least = Math.max(this.policyInForce + 1, this.enrolment.policy?.number ?? 0);
    if (await this.enforce(signed, least)) {
      this.remember({ policy: { number: this.policyInForce, signed } });
      this.dialer.log.info(`Policy ${this.policyInForce} is in force.`);
    }
    this.onChange();
  }

  async approve(exposures: readonly Exposure[]): Promise<void> {
    const { policy, approved = [] } = this.enrolment;
    const granted = this.withheld.filter((exposure) => includesExposure(exposures, exposure));
    if (!policy || granted.length === 0) return;
    await this.apply(openPolicy(policy.signed, this.enrolment.policyKey), [...approved, ...granted]);
    for (const exposure of granted) this.dialer.log.info(`The user agreed to ${describeExposure(exposure)}.`);
    this.connection?.check();
    this.onChange();
  }

  /** The old certificate stays good until its end, so a failure here costs only another renewal. */
  async onRenewed(credentials: Credentials): Promise<void> {
    if (!this.kept) return;
    try {
      this.kept = await saveSecrets(this.secrets, this.enrolment.id, { ...this.kept.secrets, ...credentials });
      this.dialer.log.info("This device's certificate was renewed.");
    } catch (error) {
      this.dialer.log.warn(`The renewed certificate could not be stored: ${messageOf(error)}`);
    }
  }

  async onEnded(ended: Refusal): Promise<void> {
    this.device = this.sessionKeys = undefined;
    this.policyInForce = 0;
    this.withheld = [];
    this.remember({ ended });
    this.dialer.log.warn(ENDINGS[ended]);
    await liftPolicy(this.dialer);
    this.onChange();
    await deleteSecrets(this.secrets, this.enrolment.id);
  }

  onChange(): void {
    this.dialer.onChange?.();
  }

  private deriveSessionKeys(): void {
    const { id, sessionKey } = this.enrolment;
    const converterKey = sessionKey === undefined ? undefined : Buffer.from(sessionKey, 'base64');
    this.sessionKeys = converterKey && { id, secret: this.cookieKey, converterKey };
  }

  /** A policy with any fault is refused whole. */
  private async enforce(signed: SignedPolicy, least: number): Promise<boolean> {
    let name = 'A policy';
    try {
      const policy = openPolicy(signed, this.enrolment.policyKey);
      name = `Policy ${policy.number}`;
      if (policy.number < least) throw new Error('this device has had a later one');
      // What a laptop took in before there was approval stays in force.
      await this.apply(policy, this.enrolment.approved ?? exposuresOf(policy.settings));
      this.policyInForce = policy.number;
      this.refusal = undefined;
      return true;
    } catch (error) {
      this.refusal = `${name} was refused: ${messageOf(error).replaceAll('\n', '; ')}`.slice(0, MAX_REASON_LENGTH);
      this.dialer.log.warn(this.refusal);
      return false;
    }
  }

  /** An approval lasts for as long as each policy in turn asks for it. */
  private async apply(policy: PushedPolicy, approvals: readonly Exposure[]): Promise<void> {
    const asked = exposuresOf(policy.settings);
    const approved = asked.filter((exposure) => includesExposure(approvals, exposure));
    const withheld = asked.filter((exposure) => !approved.includes(exposure));
    await this.dialer.applyPolicy({ ...policy, settings: withhold(policy.settings, withheld) });
    this.withheld = withheld;
    if (!isDeepStrictEqual(approved, this.enrolment.approved)) this.remember({ approved });
  }

  /** At login the agent may well start before the keychain is unlocked. */
  private async unlock(retryMs: number): Promise<void> {
    try {
      this.begin(await loadSecrets(this.secrets, this.enrolment.id));
    } catch (error) {
      this.keyProblem = messageOf(error);
      const retry = (): void => void this.unlock(Math.min(KEYCHAIN_RETRY_MS.last, 2 * retryMs));
      if (!this.stopped) this.keychainTimer = setTimeout(retry, retryMs).unref();
    }
    // The owner has no client to look at until its start has resolved.
    setImmediate(() => this.stopped || this.onChange());
  }

  /** What cannot be written still holds until the agent stops. */
  private remember(change: Partial<Enrolment>): void {
    this.enrolment = { ...this.enrolment, ...change };
    try {
      this.store.write(this.enrolment);
    } catch (error) {
      this.dialer.log.warn(`The enrolment could not be brought up to date: ${messageOf(error)}`);
    }
  }

  private notices(): string[] {
    return [
      !this.kept &&
        `This device's key cannot be read (${this.keyProblem}). Unlock the keychain, or leave and join again.`,
      this.kept?.place === 'file' &&
        "No keychain could be used, so this device's key is in a file that only your account can read.",
      this.refusal,
      this.connection?.problem,
    ].filter((notice) => typeof notice === 'string');
  }
}

export async function liftPolicy(options: ManagementClientOptions): Promise<void> {
  try {
    await options.applyPolicy(undefined);
  } catch (error) {
    options.log.warn(`The policy stays in force until the agent restarts: ${messageOf(error)}`);
  }
}
