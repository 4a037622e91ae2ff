// The agent's side of management. An agent that is not enrolled loads nothing but this and reads one file.
import { openSecretStore, type SecretStore } from '../host/keychain.ts';
import type { Store } from '../host/store.ts';
import type { Endpoint } from '../packet/address.ts';
import type { DeviceKeys, Refusal } from '../session/keys.ts';
import { ManagementError } from './api.ts';
import type {
  Device,
  EnrolmentStatus,
  Exposure,
  InvitationPreview,
  ManagementClient,
  ManagementClientOptions,
} from './api.ts';
import { type Enrolment, EnrolmentRecord, enrolmentStore } from './enrolment.ts';
import { parseInvitation } from './invitation.ts';
import type { JoinContext } from './joining.ts';
import type { Membership } from './membership.ts';

const NO_CONVERTERS: readonly Endpoint[] = [];
const NOT_ENROLLED = 'This laptop is not enrolled with any converter.';

export async function startManagementClient(options: ManagementClientOptions): Promise<ManagementClient> {
  const client = new Client(options);
  await client.resume();
  return client;
}

class Client implements ManagementClient {
  private readonly store: Store<Enrolment>;
  private readonly secrets: SecretStore;
  private readonly closing = new AbortController();
  private membership: Membership | undefined;
  private changing: Promise<unknown> | undefined;

  constructor(private readonly options: ManagementClientOptions) {
    this.store = enrolmentStore(options.directory);
    this.secrets = openSecretStore(options.directory);
  }

  get status(): EnrolmentStatus | undefined {
    return this.membership?.status;
  }

  get converters(): readonly Endpoint[] {
    return this.membership?.device ? this.membership.addresses.converters : NO_CONVERTERS;
  }

  get device(): Device | undefined {
    return this.membership?.device;
  }

  get sessionKeys(): DeviceKeys | undefined {
    return this.membership?.sessionKeys;
  }

  async resume(): Promise<void> {
    const enrolment = this.store.readOrSetAside((message) => this.options.log.warn(message));
    if (!enrolment) return;
    const { Membership } = await import('./membership.ts');
    this.membership = new Membership(this.recordOf(enrolment), this.secrets, this.options);
    await this.membership.resume();
  }

  async preview(link: string): Promise<InvitationPreview> {
    const invitation = parseInvitation(link);
    this.checkFree();
    const { previewInvitation } = await import('./joining.ts');
    return previewInvitation(invitation, this.joinContext());
  }

  join(link: string): Promise<EnrolmentStatus> {
    return this.change(async () => {
      const invitation = parseInvitation(link);
      this.checkFree();
      const [{ redeemInvitation }, { Membership }] = await Promise.all([
        import('./joining.ts'),
        import('./membership.ts'),
      ]);
      await redeemInvitation(invitation, this.joinContext(), async (redeemed, kept, policy) => {
        const enrolment = { ...redeemed, approved: [] };
        this.store.write(enrolment);
        this.membership = new Membership(this.recordOf(enrolment), this.secrets, this.options);
        if (policy) await this.membership.onPolicy(policy);
        this.membership.begin(kept);
      });
      const status = this.status!;
      this.options.log.info(`Joined ${status.converter} as "${status.device}".`);
      return status;
    });
  }

  async approve(exposures: readonly Exposure[]): Promise<void> {
    if (!this.membership) throw new ManagementError(NOT_ENROLLED);
    await this.membership.approve(exposures);
  }

  leave(): Promise<void> {
    return this.change(async () => {
      if (!this.membership) throw new ManagementError(NOT_ENROLLED);
      const { membership } = this;
      await membership.leave();
      this.membership = undefined;
      await membership.liftPolicy();
    });
  }

  makeCookie(request: Uint8Array): Uint8Array | undefined {
    return this.membership?.makeCookie(request);
  }

  cookieRefused(): void {
    this.membership?.cookieRefused();
  }

  sessionRefused(refusal: Refusal): void {
    this.membership?.sessionRefused(refusal);
  }

  mayHaveRestarted(): void {
    this.membership?.mayHaveRestarted();
  }

  networkChanged(): void {
    this.membership?.networkChanged();
  }

  async close(): Promise<void> {
    this.closing.abort();
    await this.changing?.catch(() => {});
    await this.membership?.stop();
  }

  private async change<Result>(action: () => Promise<Result>): Promise<Result> {
    if (this.changing) throw new ManagementError('This laptop is joining or leaving already. Wait for that to finish.');
    const changing = (this.changing = action());
    try {
      return await changing;
    } finally {
      this.changing = undefined;
      this.options.onChange?.();
    }
  }

  private checkFree(): void {
    const { status } = this;
    if (!status || status.state === 'revoked' || status.state === 'expired') return;
    throw new ManagementError(
      `This laptop is enrolled with ${status.converter} already, as "${status.device}". Run "plait leave" first.`,
    );
  }

  private recordOf(enrolment: Enrolment): EnrolmentRecord {
    return new EnrolmentRecord(enrolment, this.store, this.options.log);
  }

  private joinContext(): JoinContext {
    const { options, secrets, closing } = this;
    return { dialer: options, secrets, now: options.now ?? Date.now, signal: closing.signal };
  }
}
