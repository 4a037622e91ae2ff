// Gives the management client the agent's links, and the agent the client's converter, cookies and policy.
import type { LiveSettings } from '../config/live-settings.ts';
import type { EnrolmentStatus, ManagementClient } from '../management/api.ts';
import { startManagementClient } from '../management/client.ts';
import { connectionOptions } from './context.ts';
import { UDP } from './converters/dial-modes.ts';
import { settingsNotices } from './diagnostics/settings-notices.ts';
import { isPublic } from './dial/rules.ts';
import type { Engine } from './engine.ts';
import { requiresEncryption } from './privacy.ts';

const STATE_EVENTS: Partial<Record<EnrolmentStatus['state'], string>> = {
  revoked: 'The administrator has revoked this laptop.',
  expired: "This laptop's enrolment has expired.",
};

export interface Enrolment {
  readonly client: ManagementClient;
  /** Resolves once the agent has taken up all that the client has reported so far. */
  applied(): Promise<void>;
}

/** The stored policy is in force when this resolves. */
export async function startEnrolment(engine: Engine, settings: LiveSettings, directory: string): Promise<Enrolment> {
  const { context, links, direct, router, converters } = engine;
  let client: ManagementClient | undefined = undefined;
  let known: EnrolmentStatus | undefined;
  let inForce = '[null,[],false]';
  let following = Promise.resolve();

  /** The encrypted paths come before the converter does, so that not even a probe goes in clear. */
  const followConverter = async (enrolment: ManagementClient): Promise<void> => {
    const keys = enrolment.sessionKeys;
    if (keys !== links.transports.tunnelKeys?.keys) {
      if (enrolment.converters.length === 0) converters.setEnrolled(undefined);
      links.transports.tunnelKeys = keys && { keys, onRefused: (refusal) => enrolment.sessionRefused(refusal) };
      await links.update();
    }
    const { status, converters: hosts, device } = enrolment;
    const now = JSON.stringify([device?.id, hosts, status?.state === 'connected']);
    if (now !== inForce) converters.setEnrolled(hosts.length > 0 ? { hosts, credentials: enrolment } : undefined);
    inForce = now;
  };

  const catchUp = (): Promise<void> => (following = following.then(async () => followConverter(await starting)));

  const follow = (): void => {
    if (!client) return;
    void catchUp();
    const { status } = client;
    const text = describeChange(known, status);
    known = status;
    if (text) context.events.add(status && STATE_EVENTS[status.state] ? 'error' : 'info', 'enrolment', text);
  };

  const starting: Promise<ManagementClient> = startManagementClient({
    directory,
    log: context.log,
    connect(remote, options, rank) {
      if (!router.leavesByLink(remote)) return undefined;
      const path = links.usable.flatMap((link) => link.pathTo(remote.address, link.native) ?? [])[rank];
      return path && direct.connect(remote, path, options);
    },
    lookUp: (name) => engine.resolver.resolveConverter(name),
    mustTunnel: () => requiresEncryption(context),
    async connectTunnelled(rank) {
      await catchUp();
      await converters.lookup;
      const converter = converters.joined;
      const approach = converter?.reachabilities.flatMap((one) => one.approach ?? [])[rank];
      if (!converter?.encrypts || approach?.mode !== UDP) return undefined;
      const pathsFor = converter.pathsFor(approach);
      const { path, endpoint: remote } = approach;
      return context.stack.connect({ ...connectionOptions(context), path, remote, paths: () => pathsFor(undefined) });
    },
    async connectSocket(remote) {
      const { signal } = new AbortController();
      const near = !router.leavesByLink(remote) || !isPublic(remote.address);
      const carrier = await (near ? direct.asSystemWould(remote, signal) : direct.dial(remote, { signal }));
      if ('stream' in carrier) throw new Error('An ordinary socket was asked for.');
      return carrier.socket;
    },
    applyPolicy: (policy) => settings.setPushed(policy?.settings),
    warnings: () => settingsNotices(context, links).map(({ text }) => text),
    onChange: follow,
    tcpAo: () => settings.current.extensions.tcpAo,
  });
  client = await starting;
  known = client.status;
  await catchUp();
  return { client, applied: () => following };
}

function describeChange(before: EnrolmentStatus | undefined, after: EnrolmentStatus | undefined): string | undefined {
  if (!after) return before && `This laptop has left ${before.converter}.`;
  if (!before) return `This laptop has joined ${after.converter} as ${after.device}.`;
  if (after.state !== before.state && STATE_EVENTS[after.state]) return STATE_EVENTS[after.state];
  if (after.policy <= before.policy) return undefined;
  const exception = after.awaitingApproval ? ', except for what waits for your approval' : '';
  return `The administrator's policy ${after.policy} is in force${exception}.`;
}
