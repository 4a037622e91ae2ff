// What an administrator can do. Running converters see each change within `REFRESH_MS`; none need be running.
import { randomBytes } from 'node:crypto';
import { StoreError } from '../host/store.ts';
import { ManagementError } from './api.ts';
import { DAY_MS } from './certificates.ts';
import { formatInvitation, INVITATION_SECRET_BYTES } from './invitation.ts';
import { deriveDeviceId, hashSecret } from './invitation-secrets.ts';
import { fingerprintOf, pinOf, publicKeyOf } from './keys.ts';
import { signPolicy } from './policy.ts';
import type { Registry } from './registry.ts';
import { SILENCE_LIMIT_MS } from './timing.ts';

export const DEFAULT_INVITATION_MS = 3 * DAY_MS;
export const MAX_DEVICES = 10_000;
export const KEPT_POLICIES = 100;
const DEVICE_NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N} ._@'’-]{0,63}$/u;

export interface DeviceSummary {
  readonly name: string;
  readonly id: string;
  readonly state: 'invited' | 'invitation expired' | 'online' | 'offline' | 'expired' | 'revoked' | 'left' | 'damaged';
  /** The policy that it has in force, or 0. */
  readonly policy: number;
  /** Why it refused a later one. */
  readonly refusal?: string;
  /** What looks wrong in its settings. */
  readonly warnings?: readonly string[];
  /** Which of its files cannot be read. */
  readonly damage?: string;
  readonly address?: string;
  /** ISO 8601, as is `expires`: the end of its invitation or its certificate. */
  readonly lastSeen?: string;
  readonly expires?: string;
}

export function checkDeviceName(name: string): void {
  if (DEVICE_NAME.test(name)) return;
  const message = "A device's name is a letter or digit, then up to 63 letters, digits, spaces or the signs . _ @ ' -";
  throw Object.assign(new ManagementError(message), { exitCode: 2 });
}

export class Administration {
  constructor(
    private readonly registry: Registry,
    private readonly now: () => number = Date.now,
  ) {}

  fingerprint(): string {
    return fingerprintOf(this.pin());
  }

  /** Replaces any unused invitation of the same name. */
  async invite(name: string, lifeMs = DEFAULT_INVITATION_MS): Promise<{ link: string; expires: Date }> {
    const [pin, endpoints] = [this.pin(), this.registry.addresses().management];
    checkDeviceName(name);
    const current = this.devices().filter(({ state }) => state !== 'revoked' && state !== 'left');
    const namesakes = current.filter((device) => device.name === name);
    if (namesakes.some(({ state }) => state === 'online' || state === 'offline')) {
      throw new ManagementError(`"${name}" is enrolled already. Choose another name, or revoke that device first.`);
    }
    if (current.length - namesakes.length >= MAX_DEVICES) {
      throw new ManagementError(`A converter takes ${MAX_DEVICES} devices and invitations at most. Revoke some.`);
    }
    for (const { id } of namesakes) await this.withdraw(id);
    const secret = randomBytes(INVITATION_SECRET_BYTES);
    const secretHash = hashSecret(secret);
    const id = deriveDeviceId(Buffer.from(this.registry.keys().cookieSecret, 'base64'), secretHash);
    const expires = this.now() + lifeMs;
    await this.registry.invitations.write(id, { name, secretHash, expires });
    return { link: formatInvitation({ pin, id, secret, endpoints }), expires: new Date(expires) };
  }

  devices(): DeviceSummary[] {
    this.registry.keys();
    const ids = new Set([...this.registry.invitations.names(), ...this.registry.devices.names()]);
    return [...ids]
      .flatMap((id) => this.summariseOrReportDamage(id) ?? [])
      .sort((a, b) => a.name.localeCompare(b.name) || (a.expires ?? '').localeCompare(b.expires ?? ''));
  }

  /** Takes a name or an id, of a device or an invitation. Revoking twice is no error. */
  async revoke(name: string): Promise<void> {
    const matches = this.devices().filter((device) => device.name === name || device.id === name);
    if (matches.length === 0) throw new ManagementError(`No device is named "${name}". See "plait admin devices".`);
    for (const { id } of matches) await this.withdraw(id);
  }

  /** The number of the latest policy, or 0. */
  policyNumber(): number {
    return this.registry.policyNumbers()[0] ?? 0;
  }

  /** Signs settings that the caller has checked, and returns their number: the next, and at least `least`. */
  async push(settings: Record<string, unknown>, least = 1): Promise<number> {
    const { policyKey } = this.registry.keys();
    let number = Math.max(this.policyNumber() + 1, least);
    while (!(await this.registry.policies.create(String(number), signPolicy({ number, settings }, policyKey))))
      number++;
    for (const old of this.registry.policyNumbers().slice(KEPT_POLICIES)) this.registry.policies.remove(String(old));
    return number;
  }

  private pin(): string {
    return pinOf(publicKeyOf(this.registry.keys().converterKey));
  }

  /** Marks even an unused invitation, which a node may be redeeming at this moment. */
  private async withdraw(id: string): Promise<void> {
    await this.registry.revocations.create(id, { at: this.now(), by: 'administrator' });
    this.registry.invitations.remove(id);
  }

  /** One bad file must not keep the administrator from revoking any device, its own included. */
  private summariseOrReportDamage(id: string): DeviceSummary | undefined {
    try {
      return this.summarise(id);
    } catch (error) {
      if (!(error instanceof StoreError)) throw error;
      return { name: id, id, state: 'damaged', policy: 0, damage: error.message };
    }
  }

  private summarise(id: string): DeviceSummary | undefined {
    const now = this.now();
    const device = this.registry.devices.read(id);
    const record = device ?? this.registry.invitations.read(id);
    if (!record) return undefined;
    const revocation = this.registry.revocations.read(id);
    const report = this.registry.reports.read(id);
    const stateOf = (): DeviceSummary['state'] => {
      if (revocation) return revocation.by === 'device' ? 'left' : 'revoked';
      if (!device) return record.expires > now ? 'invited' : 'invitation expired';
      if (device.expires <= now) return 'expired';
      // A node that was killed never wrote that its devices had gone.
      return report?.connected && now - report.at < SILENCE_LIMIT_MS ? 'online' : 'offline';
    };
    return {
      name: record.name,
      id,
      state: stateOf(),
      policy: report?.policy ?? 0,
      refusal: report?.refusal,
      warnings: report?.warnings,
      address: report?.address,
      lastSeen: report && new Date(report.at).toISOString(),
      expires: new Date(record.expires).toISOString(),
    };
  }
}
