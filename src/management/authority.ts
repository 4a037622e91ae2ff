// The converter's answers to those who hold an invitation, and to devices that renew or leave.
import type { KeyObject, X509Certificate } from 'node:crypto';
import { CERTIFICATE_LIFE_MS, issueDeviceCertificate, readDeviceCertificate } from './certificates.ts';
import type { Device, PublicAddresses } from './api.ts';
import { hashSecret, sameText } from './invitation-secrets.ts';
import { decodePublicKey, publicKeyOf } from './keys.ts';
import type { MessageOf, Refusal } from './messages.ts';
import { openPolicy } from './policy.ts';
import type { ConverterKeys, InvitationRecord, Registry } from './registry.ts';
import type { Roster } from './roster.ts';

export class Authority {
  private readonly issuer: KeyObject;
  private readonly policyKey: string;

  constructor(
    private readonly registry: Registry,
    private readonly roster: Roster,
    private readonly keys: ConverterKeys,
    private readonly now: () => number,
  ) {
    this.issuer = decodePublicKey(publicKeyOf(keys.converterKey));
    this.policyKey = publicKeyOf(keys.policyKey);
  }

  /** Whose certificate it is, and when it ends. */
  identify(certificate: X509Certificate): { device: Device; expires: number } | Refusal {
    const named = readDeviceCertificate(certificate, this.issuer);
    if (!named) return 'unknown';
    if (this.roster.isRevoked(named.id)) return 'revoked';
    if (named.expires <= this.now()) return 'expired';
    const device = this.roster.device(named.id);
    return device ? { device, expires: named.expires } : 'unknown';
  }

  preview(request: MessageOf<'preview'>, addresses: PublicAddresses): MessageOf<'invitation'> | Refusal {
    const invitation = this.invitationFor(request);
    if (typeof invitation === 'string') return invitation;
    const { policy } = this.roster;
    return {
      type: 'invitation',
      converter: addresses.name,
      device: invitation.name,
      expires: invitation.expires,
      managedSettings: policy ? Object.keys(openPolicy(policy.signed, this.policyKey).settings) : [],
    };
  }

  /**
   * For a request whose key has been proved. The same key may redeem an invitation again until the device has shown
   * its certificate, so a crash of either end in between loses nothing.
   */
  async enrol(
    request: MessageOf<'enrol'>,
    exportedSecret: string,
    addresses: PublicAddresses,
  ): Promise<MessageOf<'enrolled'> | Refusal> {
    const invitation = this.invitationFor(request);
    if (typeof invitation === 'string') return invitation;
    const { id, publicKey } = request;
    const { name } = invitation;
    const enrolled = this.now();
    const certificate = await issueDeviceCertificate(this.keys.converterKey, id, publicKey, enrolled);
    const expires = enrolled + CERTIFICATE_LIFE_MS;
    const first = await this.registry.devices.create(id, { name, publicKey, exportedSecret, enrolled, expires });
    const record = this.registry.devices.read(id);
    if (record?.publicKey !== publicKey) return 'used';
    return {
      type: 'enrolled',
      device: name,
      certificate,
      cookieKey: this.roster.cookieKey(id).toString('base64'),
      exportedSecret: first ? undefined : record.exportedSecret,
      policyKey: this.policyKey,
      policy: this.roster.policy?.signed,
      addresses,
      time: this.now(),
    };
  }

  async renew({ id }: Device, publicKey: string): Promise<string> {
    const now = this.now();
    const record = this.registry.devices.read(id);
    if (record) await this.registry.devices.write(id, { ...record, expires: now + CERTIFICATE_LIFE_MS });
    return issueDeviceCertificate(this.keys.converterKey, id, publicKey, now);
  }

  async release({ id }: Device): Promise<void> {
    await this.registry.revocations.create(id, { at: this.now(), by: 'device' });
    this.roster.refresh();
  }

  private invitationFor(request: MessageOf<'preview' | 'enrol'>): InvitationRecord | Refusal {
    const { id, secret } = request;
    const hash = hashSecret(Buffer.from(secret, 'base64'));
    // Ids are public. Someone who has no more than that learns nothing, and causes no read of the disk.
    if (!this.roster.invitations.matches(id, hash)) return 'unknown';
    this.roster.refresh();
    if (this.roster.isRevoked(id)) return 'revoked';
    const invitation = this.registry.invitations.read(id);
    const device = this.registry.devices.read(id);
    if (!invitation) return device ? 'used' : 'unknown';
    if (!sameText(hash, invitation.secretHash)) return 'unknown';
    if (device) return device.publicKey === request.publicKey ? invitation : 'used';
    return invitation.expires > this.now() ? invitation : 'expired';
  }
}
