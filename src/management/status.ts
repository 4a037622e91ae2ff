// What users are shown of an enrolment. It imports nothing, so that the page can use it too.

/** A pushed setting that lets others into the laptop. */
export interface Exposure {
  readonly setting: 'incoming' | 'socks.listen';
  /** The service that would be reached, or where the proxy would listen. */
  readonly endpoint: string;
}

/** Completes "The administrator asks to". */
export function describeExposure({ setting, endpoint }: Exposure): string {
  return setting === 'incoming'
    ? `let anyone who can reach the converter connect to ${endpoint} through this laptop`
    : `let other machines that have its password use this laptop's proxy on ${endpoint}`;
}

/** Whom the user is about to trust, as told by a converter that has proved it holds the invitation's key. */
export interface InvitationPreview {
  readonly converter: string;
  readonly address: string;
  readonly fingerprint: string;
  readonly device: string;
  /** ISO 8601. */
  readonly expires: string;
  /** The top-level settings that the administrator's policy sets now. */
  readonly managedSettings: string[];
}

/** Plain JSON, for `plait status` and the window. */
export interface EnrolmentStatus {
  readonly converter: string;
  readonly fingerprint: string;
  readonly device: string;
  readonly state: 'connected' | 'connecting' | 'revoked' | 'expired' | 'locked';
  /** The converter's port for enrolment and policy. */
  readonly managementPort: number;
  /** The number of the policy in force, or 0. */
  readonly policy: number;
  readonly secrets: 'keychain' | 'file';
  /** How the management connection runs, while there is one. */
  readonly channel?: { readonly protocol: 'tcp' | 'mptcp'; readonly tcpAo: boolean };
  /** What the policy would expose, and is not in force until the user approves. Left out if there is nothing. */
  readonly awaitingApproval?: readonly Exposure[];
  /** Sentences for the user: no keychain, a refused policy, why the converter is out of reach. */
  readonly notices: string[];
}
