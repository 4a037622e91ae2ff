// One node's view of the management directory: who is served, and which policy is current.
import { LRUCache } from 'lru-cache';
import type { Endpoint } from '../packet/address.ts';
import type { Refusal } from '../session/keys.ts';
import type { CookieVerdict, Device } from './api.ts';
import { deriveCookieKey, isAuthentic, readCookie } from './cookie.ts';
import { InvitationSecrets } from './invitation-secrets.ts';
import type { SignedPolicy } from './policy.ts';
import type { Registry } from './registry.ts';
import { ReplayGuard } from './replay.ts';

const CACHED_DEVICES = 20_000;

interface Member {
  readonly device: Device;
  readonly cookieKey: Buffer;
  readonly expires: number;
}

export interface RosterEvents {
  onRevoked(device: Device): void;
  onPolicy(): void;
}

export class Roster {
  policy: { readonly number: number; readonly signed: SignedPolicy } | undefined;
  readonly replays: ReplayGuard;
  readonly invitations: InvitationSecrets;
  private readonly members = new LRUCache<string, Member>({ max: CACHED_DEVICES });
  private readonly revoked: Set<string>;
  /** Found expired or missing since the last refresh. Their cookies would otherwise each cost a read of the disk. */
  private readonly lapsed = new Set<string>();

  constructor(
    private readonly registry: Registry,
    private readonly cookieSecret: Uint8Array,
    private readonly now: () => number,
    private readonly events: RosterEvents,
  ) {
    this.replays = new ReplayGuard(now());
    this.invitations = new InvitationSecrets(registry.invitations, cookieSecret);
    this.revoked = new Set(registry.revocations.names());
  }

  /** Takes in what other processes have changed. */
  refresh(): void {
    this.replays.expire(this.now());
    this.lapsed.clear();
    for (const id of this.registry.revocations.names()) {
      if (this.revoked.has(id)) continue;
      this.revoked.add(id);
      const member = this.members.get(id) ?? this.load(id);
      this.members.delete(id);
      if (member) this.events.onRevoked(member.device);
    }
    this.invitations.refresh();
    const number = this.registry.policyNumbers()[0] ?? 0;
    const signed = number > (this.policy?.number ?? 0) && this.registry.policies.read(String(number));
    if (!signed) return;
    this.policy = { number, signed };
    this.events.onPolicy();
  }

  isRevoked(id: string): boolean {
    return this.revoked.has(id);
  }

  cookieKey(id: string): Buffer {
    return this.members.get(id)?.cookieKey ?? deriveCookieKey(this.cookieSecret, id);
  }

  /** Undefined if it is unknown, revoked or expired. */
  device(id: string): Device | undefined {
    if (this.revoked.has(id) || this.lapsed.has(id)) return undefined;
    const cached = this.members.get(id);
    if (cached && cached.expires > this.now()) return cached.device;
    // Another node may have enrolled or renewed it a moment ago. A record that is damaged, and throws, stays lapsed too.
    this.lapsed.add(id);
    const member = this.load(id);
    if (!member || member.expires <= this.now()) return undefined;
    this.lapsed.delete(id);
    return member.device;
  }

  /** Undefined if there is no record of it. */
  standing(id: string): 'enrolled' | Refusal | undefined {
    if (this.device(id)) return 'enrolled';
    if (this.revoked.has(id)) return 'revoked';
    return this.members.has(id) ? 'expired' : undefined;
  }

  count(): number {
    return this.registry.devices.names().filter((id) => !this.revoked.has(id)).length;
  }

  /** The MAC comes first: a stranger's SYN must cost neither memory nor a read of the disk. */
  verifyCookie(cookie: Uint8Array, request: Uint8Array, source: Endpoint): CookieVerdict {
    const fields = readCookie(cookie);
    if (!fields) return { ok: false, reason: 'malformed' };
    if (!isAuthentic(cookie, this.cookieKey(fields.id), request)) return { ok: false, reason: 'forged' };
    const device = this.device(fields.id);
    if (!device) return { ok: false, reason: 'revoked' };
    const spend = this.replays.admit(fields, source, this.now());
    return typeof spend === 'string' ? { ok: false, reason: spend } : { ok: true, device, spend };
  }

  private load(id: string): Member | undefined {
    const record = this.registry.devices.read(id);
    if (!record) return undefined;
    const device = { id, name: record.name, exportedSecret: Buffer.from(record.exportedSecret, 'base64') };
    const member = { device, cookieKey: this.cookieKey(id), expires: record.expires };
    this.members.set(id, member);
    return member;
  }
}
