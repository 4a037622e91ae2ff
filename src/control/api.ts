// Everything that the command line, the tray and the page can ask of an agent.
import { z } from 'zod';
import { linkNameSchema, linkUseSchema, modeSchema } from '../config/settings.ts';
import type { SettingOrigin, Settings, SettingsPatch } from '../config/settings.ts';
import { method, type Call, type Handlers } from './rpc.ts';
import type {
  AgentEvent,
  CallResult,
  EnrolmentStatus,
  Finding,
  InvitationPreview,
  SpeedResult,
  Status,
} from './status.ts';

export interface SettingsView {
  /** The proxy's password is replaced by asterisks. */
  readonly settings: Settings;
  /** Of every setting that is not at its default. */
  readonly origins: readonly SettingOrigin[];
  readonly file?: string;
}

/** For a bug report. It holds no secret, and no destination. */
export interface Diagnostics {
  readonly version: string;
  readonly system: string;
  readonly status: Status;
  readonly settings: SettingsView;
  readonly events: readonly AgentEvent[];
}

const nothing = z.strictObject({});
const invitation = z.strictObject({ invitation: z.string().max(8192) });
const exposure = z.strictObject({ setting: z.enum(['incoming', 'socks.listen']), endpoint: z.string().max(64) });
/** Every incoming port, and the proxy. */
const MAX_EXPOSURES = 65;

export const agentApi = {
  status: method(z.strictObject({ connections: z.boolean().default(true) })).returns<Status>(),
  /** The kept events with an id above `after`, oldest first. */
  events: method(z.strictObject({ after: z.int().default(0) })).returns<readonly AgentEvent[]>(),

  setMode: method(z.strictObject({ mode: modeSchema })).returns<void>(),
  setLink: method(z.strictObject({ name: linkNameSchema, use: linkUseSchema })).returns<void>(),
  getSettings: method(nothing).returns<SettingsView>(),
  /** A refusal's `problems` name the settings at fault. */
  updateSettings: method(
    z.strictObject({ patch: z.record(z.string(), z.json()) as z.ZodType<SettingsPatch, SettingsPatch> }),
  ).returns<SettingsView>(),
  /** Reads the user's configuration file again. */
  reload: method(nothing).returns<SettingsView>(),

  /** While paused, new connections go as they would without Plait. */
  pause: method(z.strictObject({ paused: z.boolean() })).returns<void>(),
  power: method(z.strictObject({ event: z.enum(['suspend', 'resume']) })).returns<void>(),
  /** Ends the agent's process, just after the answer. */
  stop: method(nothing).returns<void>(),
  /** Looks for the privileged helper again, after `plait setup`. */
  refreshHelper: method(nothing).returns<void>(),

  doctor: method(nothing).returns<readonly Finding[]>(),
  /** Each usable link alone, then the bond, for `seconds` each. */
  speedTest: method(z.strictObject({ seconds: z.number().min(0.2).max(30).default(3) })).returns<
    readonly SpeedResult[]
  >(),
  /** In the trial, the link named by `cut` passes nothing after the first third of the call. */
  testCall: method(
    z.strictObject({ seconds: z.number().min(0.2).max(60).default(6), cut: linkNameSchema.optional() }),
  ).returns<CallResult>(),
  diagnostics: method(nothing).returns<Diagnostics>(),
  /** Serves the page on loopback, if it is not served yet. */
  dashboard: method(nothing).returns<{ readonly url: string }>(),
  /** Changes a link of the trial. */
  emulate: method(
    z.strictObject({
      link: linkNameSchema,
      rateMbps: z.number().min(0.1).max(1000).optional(),
      rttMs: z.number().min(0).max(4000).optional(),
      loss: z.number().min(0).max(1).optional(),
      cut: z.boolean().optional(),
    }),
  ).returns<void>(),

  previewInvitation: method(invitation).returns<InvitationPreview>(),
  join: method(invitation).returns<EnrolmentStatus>(),
  /** Allows those of `enrolment.awaitingApproval` that are named, which must be those that the user was shown. */
  approve: method(z.strictObject({ exposures: z.array(exposure).max(MAX_EXPOSURES) })).returns<void>(),
  leave: method(nothing).returns<void>(),
};

export type AgentApi = typeof agentApi;
export type AgentHandlers = Handlers<AgentApi>;
export type AgentCall = Call<AgentApi>;
