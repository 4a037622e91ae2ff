// Checks an invitation's secret without reading the disk, also once the invitation has been used or withdrawn.
import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import { StoreError } from '../host/store.ts';
import { DEVICE_ID_BYTES } from './cookie.ts';
import type { InvitationRecord } from './registry.ts';
import type { RecordStore } from './record-store.ts';

/** The directory holds no invitation that could be used. */
export function hashSecret(secret: Uint8Array): string {
  return createHash('sha256').update(secret).digest('hex');
}

/** A device's id is a MAC of its invitation's secret, so every node can tell whether the two belong together. */
export function deriveDeviceId(converterSecret: Uint8Array, secretHash: string): string {
  const mac = createHmac('sha256', converterSecret).update(`plait device id ${secretHash}`).digest();
  return mac.toString('hex', 0, DEVICE_ID_BYTES);
}

export function sameText(a: string, b: string): boolean {
  return a.length === b.length && timingSafeEqual(Buffer.from(a), Buffer.from(b));
}

export class InvitationSecrets {
  /** The hashes of open invitations. Those that the first release made have random ids, and are known only by these. */
  private open = new Map<string, string>();

  constructor(
    private readonly invitations: RecordStore<InvitationRecord>,
    private readonly converterSecret: Uint8Array,
  ) {}

  refresh(): void {
    this.open = new Map(this.invitations.names().map((id) => [id, this.open.get(id) ?? this.read(id)]));
  }

  matches(id: string, secretHash: string): boolean {
    return (
      sameText(id, deriveDeviceId(this.converterSecret, secretHash)) || sameText(secretHash, this.open.get(id) ?? '')
    );
  }

  /** `plait admin devices` reports a damaged record. */
  private read(id: string): string {
    try {
      return this.invitations.read(id)?.secretHash ?? '';
    } catch (error) {
      if (error instanceof StoreError) return '';
      throw error;
    }
  }
}
