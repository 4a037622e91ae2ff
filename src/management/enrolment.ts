// What a laptop keeps of its enrolment: one file for what is public, and one keychain entry for what is not.
import { join } from 'node:path';
import { z } from 'zod';
import type { SecretPlace, SecretStore } from '../host/keychain.ts';
import { Store } from '../host/store.ts';
import { messageOf } from '../host/text.ts';
import type { ManagementLog } from './api.ts';
import { addressesSchema, deviceIdSchema, sessionKeySchema } from './messages.ts';
import { policyNumberSchema, signedPolicySchema } from './policy.ts';

const exposureSchema = z.object({ setting: z.enum(['incoming', 'socks.listen']), endpoint: z.string() });
const enrolmentSchema = z.object({
  id: deviceIdSchema,
  device: z.string(),
  pin: z.string(),
  policyKey: z.base64(),
  sessionKey: sessionKeySchema,
  addresses: addressesSchema,
  /** The converter's clock less ours, as last measured. */
  clockOffsetMs: z.number(),
  /** The last good policy. No number up to its own is taken again. */
  policy: z.object({ number: policyNumberSchema, signed: signedPolicySchema }).optional(),
  /** What the user lets the policy expose. The first release did not ask, and left this out. */
  approved: z.array(exposureSchema).optional(),
  /** Set once the converter has said that it will serve this device no more. */
  ended: z.enum(['revoked', 'expired']).optional(),
});

/** Small enough for Windows, whose entries hold 1,280 characters. */
const secretsSchema = z.object({
  version: z.literal(1),
  privateKey: z.base64(),
  certificate: z.base64(),
  cookieKey: z.base64(),
  exportedSecret: z.base64(),
});

export type Enrolment = z.infer<typeof enrolmentSchema>;
export type DeviceSecrets = z.infer<typeof secretsSchema>;

export interface KeptSecrets {
  readonly secrets: DeviceSecrets;
  readonly place: SecretPlace;
}

export function enrolmentStore(directory: string): Store<Enrolment> {
  return new Store({ file: join(directory, 'enrolment.json'), version: 1, schema: enrolmentSchema });
}

/** The enrolment in force, and its file. */
export class EnrolmentRecord {
  constructor(
    private enrolment: Enrolment,
    private readonly store: Store<Enrolment>,
    private readonly log: ManagementLog,
  ) {}

  get current(): Readonly<Enrolment> {
    return this.enrolment;
  }

  /** What cannot be written still holds until the agent stops. */
  update(change: Partial<Enrolment>): void {
    this.enrolment = { ...this.enrolment, ...change };
    try {
      this.store.write(this.enrolment);
    } catch (error) {
      this.log.warn(`The enrolment could not be brought up to date: ${messageOf(error)}`);
    }
  }

  remove(): void {
    this.store.remove();
  }
}

/** Rejects, in words that quote nothing of them, if the secrets are missing, locked away or damaged. */
export async function loadSecrets(store: SecretStore, id: string): Promise<KeptSecrets> {
  const kept = await store.get(`device-${id}`);
  if (!kept) throw new Error('it is not in the keychain');
  try {
    return { secrets: secretsSchema.parse(JSON.parse(kept.value)), place: kept.place };
  } catch {
    throw new Error('it is damaged');
  }
}

export async function saveSecrets(store: SecretStore, id: string, secrets: DeviceSecrets): Promise<KeptSecrets> {
  return { secrets, place: await store.set(`device-${id}`, JSON.stringify(secrets)) };
}

export function deleteSecrets(store: SecretStore, id: string): Promise<void> {
  return store.delete(`device-${id}`);
}
