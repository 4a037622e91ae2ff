// The management directory. It is all that the converter's nodes and `plait admin` share.
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { z } from 'zod';
import { ManagementError, type PublicAddresses } from './api.ts';
import { issueConverterCertificate } from './certificates.ts';
import { generateSigningKey, generateTlsKey } from './keys.ts';
import { addressesSchema } from './messages.ts';
import { policyNumberSchema, type SignedPolicy, signedPolicySchema } from './policy.ts';
import { RecordStore } from './record-store.ts';

const keysSchema = z.object({
  converterKey: z.base64(),
  certificate: z.base64(),
  policyKey: z.base64(),
  cookieSecret: z.base64(),
});
const invitationSchema = z.object({ name: z.string(), secretHash: z.string(), expires: z.number() });
const deviceSchema = z.object({
  name: z.string(),
  /** The key that it enrolled with. */
  publicKey: z.base64(),
  exportedSecret: z.base64(),
  enrolled: z.number(),
  /** When its latest certificate expires. */
  expires: z.number(),
});
const revocationSchema = z.object({ at: z.number(), by: z.enum(['administrator', 'device']) });
const reportSchema = z.object({
  at: z.number(),
  connected: z.boolean(),
  address: z.string(),
  policy: policyNumberSchema,
  refusal: z.string().optional(),
  warnings: z.array(z.string()).optional(),
});

export type ConverterKeys = z.infer<typeof keysSchema>;
export type InvitationRecord = z.infer<typeof invitationSchema>;
export type DeviceRecord = z.infer<typeof deviceSchema>;
export type Revocation = z.infer<typeof revocationSchema>;
export type Report = z.infer<typeof reportSchema>;

/** Policies go by their number, and all else by the device's id. */
export class Registry {
  readonly invitations: RecordStore<InvitationRecord>;
  /** Creating a device's record is what uses its invitation up. */
  readonly devices: RecordStore<DeviceRecord>;
  /** Apart from the device's record, so that no renewal can write over a revocation. */
  readonly revocations: RecordStore<Revocation>;
  readonly reports: RecordStore<Report>;
  readonly policies: RecordStore<SignedPolicy>;
  private readonly keyStore: RecordStore<ConverterKeys>;
  private readonly addressStore: RecordStore<PublicAddresses>;

  /** `location` is the directory as messages name it. */
  constructor(
    directory: string,
    readonly location = directory,
  ) {
    this.invitations = new RecordStore(join(directory, 'invitations'), invitationSchema);
    this.devices = new RecordStore(join(directory, 'devices'), deviceSchema);
    this.revocations = new RecordStore(join(directory, 'revocations'), revocationSchema);
    this.reports = new RecordStore(join(directory, 'reports'), reportSchema);
    this.policies = new RecordStore(join(directory, 'policies'), signedPolicySchema);
    this.keyStore = new RecordStore(directory, keysSchema);
    this.addressStore = new RecordStore<PublicAddresses>(directory, addressesSchema);
  }

  /** Makes the keys if there are none, and records where devices find the converter. */
  async initialise(addresses: PublicAddresses, now: number): Promise<ConverterKeys> {
    if (!this.keyStore.read('keys')) {
      if (this.devices.names().length > 0) {
        throw new ManagementError(
          `${this.location} has devices but no keys.json. Restore it, or move the directory away to start afresh.`,
        );
      }
      const converterKey = generateTlsKey();
      await this.keyStore.create('keys', {
        converterKey,
        certificate: await issueConverterCertificate(converterKey, now),
        policyKey: generateSigningKey(),
        cookieSecret: randomBytes(32).toString('base64'),
      });
    }
    await this.setAddresses(addresses);
    return this.keys();
  }

  keys(): ConverterKeys {
    return this.keyStore.read('keys') ?? this.missing();
  }

  addresses(): PublicAddresses {
    return this.addressStore.read('addresses') ?? this.missing();
  }

  async setAddresses(addresses: PublicAddresses): Promise<void> {
    const checked = addressesSchema.safeParse(addresses);
    if (!checked.success) throw new ManagementError('Devices need 1 to 16 IP addresses or host names to dial.');
    // A converter starts with this, and must do so on a full disk too.
    if (this.addressStore.holds('addresses', checked.data)) return;
    await this.addressStore.write('addresses', checked.data);
  }

  /** Highest first. */
  policyNumbers(): number[] {
    const numbers = this.policies.names().filter((name) => /^[1-9]\d{0,14}$/.test(name));
    return numbers.map(Number).sort((a, b) => b - a);
  }

  private missing(): never {
    throw new ManagementError(
      `There is no converter in ${this.location}. Run "plait admin init", or name its configuration with --config.`,
    );
  }
}
