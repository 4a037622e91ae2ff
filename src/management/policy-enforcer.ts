// A laptop's pushed policy: which one is in force, and which of its exposures wait for the user.
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../host/text.ts';
import type { Exposure, ManagementClientOptions, PushedPolicy } from './api.ts';
import type { EnrolmentRecord } from './enrolment.ts';
import { exposuresOf, includesExposure, withhold } from './exposure.ts';
import { MAX_REASON_LENGTH, type MessageOf } from './messages.ts';
import { openPolicy, type SignedPolicy } from './policy.ts';
import { describeExposure } from './status.ts';

export class PolicyEnforcer {
  private inForce: PushedPolicy | undefined;
  private lastRefusal: string | undefined;
  private unapproved: readonly Exposure[] = [];
  private changes: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly record: EnrolmentRecord,
    private readonly options: Pick<ManagementClientOptions, 'applyPolicy' | 'log'>,
  ) {}

  /** That of the policy in force, or 0. */
  get number(): number {
    return this.inForce?.number ?? 0;
  }

  /** Why the latest policy was refused. */
  get refusal(): string | undefined {
    return this.lastRefusal;
  }

  get withheld(): readonly Exposure[] {
    return this.unapproved;
  }

  report(): MessageOf<'report'> {
    const withheld = this.unapproved.map(({ setting, endpoint }) => `${setting} ${endpoint}`).join(', ');
    const waiting = withheld && `These wait for the user's approval: ${withheld}`.slice(0, MAX_REASON_LENGTH);
    return { type: 'report', policy: this.number, refusal: this.lastRefusal ?? (waiting || undefined) };
  }

  /** Puts the stored policy in force. */
  resume(): Promise<void> {
    return this.serially(async () => {
      const { policy } = this.record.current;
      if (policy) await this.enforce(policy.signed, policy.number);
      if (!this.record.current.approved) this.record.update({ approved: [] });
    });
  }

  receive(signed: SignedPolicy): Promise<void> {
    return this.serially(async () => {
      const least = Math.max(this.number + 1, this.record.current.policy?.number ?? 0);
      if (!(await this.enforce(signed, least))) return;
      this.record.update({ policy: { number: this.number, signed } });
      this.options.log.info(`Policy ${this.number} is in force.`);
    });
  }

  /** Resolves to whether any of them was waiting. */
  approve(exposures: readonly Exposure[]): Promise<boolean> {
    return this.serially(async () => {
      const granted = this.unapproved.filter((exposure) => includesExposure(exposures, exposure));
      if (!this.inForce || granted.length === 0) return false;
      await this.apply(this.inForce, [...(this.record.current.approved ?? []), ...granted]);
      for (const exposure of granted) this.options.log.info(`The user agreed to ${describeExposure(exposure)}.`);
      return true;
    });
  }

  lift(): Promise<void> {
    return this.serially(async () => {
      this.inForce = undefined;
      this.unapproved = [];
      try {
        await this.options.applyPolicy(undefined);
      } catch (error) {
        this.options.log.warn(`The policy stays in force until the agent restarts: ${messageOf(error)}`);
      }
    });
  }

  /** An approval that overlapped a new policy would otherwise put the old one back. */
  private serially<Result>(change: () => Promise<Result>): Promise<Result> {
    const result = this.changes.then(change);
    this.changes = result.catch(() => {});
    return result;
  }

  /** A policy with any fault is refused whole. */
  private async enforce(signed: SignedPolicy, least: number): Promise<boolean> {
    const { policyKey, approved } = this.record.current;
    let name = 'A policy';
    try {
      const policy = openPolicy(signed, policyKey);
      name = `Policy ${policy.number}`;
      if (policy.number < least) throw new Error('this device has had a later one');
      // What a laptop took in before there was approval stays in force.
      await this.apply(policy, approved ?? exposuresOf(policy.settings));
      this.lastRefusal = undefined;
      return true;
    } catch (error) {
      this.lastRefusal = `${name} was refused: ${messageOf(error).replaceAll('\n', '; ')}`.slice(0, MAX_REASON_LENGTH);
      this.options.log.warn(this.lastRefusal);
      return false;
    }
  }

  /** An approval lasts for as long as each policy in turn asks for it. */
  private async apply(policy: PushedPolicy, approvals: readonly Exposure[]): Promise<void> {
    const asked = exposuresOf(policy.settings);
    const approved = asked.filter((exposure) => includesExposure(approvals, exposure));
    const withheld = asked.filter((exposure) => !approved.includes(exposure));
    await this.options.applyPolicy({ ...policy, settings: withhold(policy.settings, withheld) });
    this.inForce = policy;
    this.unapproved = withheld;
    if (!isDeepStrictEqual(approved, this.record.current.approved)) this.record.update({ approved });
  }
}
