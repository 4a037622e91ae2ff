// A laptop's side of an invitation.
import type { SecretStore } from '../host/keychain.ts';
import { formatEndpoint } from '../packet/address.ts';
import { type InvitationPreview, ManagementError } from './api.ts';
import { dial, type Dialer } from './dial.ts';
import { type Enrolment, type KeptSecrets, saveSecrets } from './enrolment.ts';
import type { Invitation } from './invitation.ts';
import { fingerprintOf, generateTlsKey, publicKeyOf } from './keys.ts';
import type { Refusal } from './messages.ts';
import type { SignedPolicy } from './policy.ts';
import { exportDeviceSecret, proveKey } from './tls.ts';

const REFUSALS: Readonly<Record<Refusal, string>> = {
  unknown: 'The converter does not know this invitation.',
  used: 'This invitation has been used already. If that was not you, tell your administrator.',
  expired: 'This invitation has expired.',
  revoked: 'This invitation has been withdrawn.',
  unprotected: 'The converter would not take this invitation without TCP-AO.',
};

export interface JoinContext {
  readonly dialer: Dialer;
  readonly secrets: SecretStore;
  readonly now: () => number;
  readonly signal: AbortSignal;
}

export async function previewInvitation(invitation: Invitation, context: JoinContext): Promise<InvitationPreview> {
  const earlierKey = await pendingKey(invitation, context);
  const channel = await dial(invitation, context.dialer, context.signal);
  const publicKey = earlierKey && publicKeyOf(earlierKey);
  const answer = await channel.ask({ type: 'preview', ...claim(invitation), publicKey }, 'invitation');
  if (answer.type === 'refused') throw refusal(answer.reason);
  return {
    converter: answer.converter,
    address: formatEndpoint(channel.remote),
    fingerprint: fingerprintOf(invitation.pin),
    device: answer.device,
    expires: new Date(answer.expires).toISOString(),
    managedSettings: answer.managedSettings,
  };
}

/**
 * The key is stored before the converter hears of it and dropped only after `commit`, so the same link finishes an
 * enrolment that was cut short at any point.
 */
export async function redeemInvitation(
  invitation: Invitation,
  context: JoinContext,
  commit: (enrolment: Enrolment, kept: KeptSecrets, policy: SignedPolicy | undefined) => Promise<void>,
): Promise<void> {
  const { id, pin } = invitation;
  const privateKey = (await pendingKey(invitation, context)) ?? generateTlsKey();
  await context.secrets.set(pendingName(invitation), privateKey);
  const channel = await dial(invitation, context.dialer, context.signal);
  const exported = exportDeviceSecret(channel.socket, id);
  const key = { publicKey: publicKeyOf(privateKey), proof: proveKey(channel.socket, privateKey) };
  const sent = context.now();
  const answer = await channel.ask({ type: 'enrol', ...claim(invitation), ...key }, 'enrolled');
  if (answer.type === 'enrolled') {
    const {
      device,
      certificate,
      cookieKey,
      exportedSecret = exported,
      policyKey,
      sessionKey,
      addresses,
      time,
    } = answer;
    const secrets = { version: 1, privateKey, certificate, cookieKey, exportedSecret } as const;
    const kept = await saveSecrets(context.secrets, id, secrets);
    await commit(
      { id, device, pin, policyKey, sessionKey, addresses, clockOffsetMs: time - sent },
      kept,
      answer.policy,
    );
  }
  await context.secrets.delete(pendingName(invitation));
  if (answer.type === 'refused') throw refusal(answer.reason);
}

/** With the pin in the name, a link to another converter cannot touch this one's key. */
function pendingName({ id, pin }: Invitation): string {
  return `joining-${id}-${pin.slice(0, 16)}`;
}

async function pendingKey(invitation: Invitation, { secrets }: JoinContext): Promise<string | undefined> {
  return (await secrets.get(pendingName(invitation)).catch(() => undefined))?.value;
}

function claim({ id, secret }: Invitation): { id: string; secret: string } {
  return { id, secret: secret.toString('base64') };
}

function refusal(reason: Refusal): ManagementError {
  return new ManagementError(`${REFUSALS[reason]} Ask for a new one.`);
}
