// Gives the management client the agent's links, and the agent the client's converter, cookies and policy.
import type { LiveSettings } from '../config/live-settings.ts';
import type { EnrolmentStatus, ManagementClient } from '../management/api.ts';
import { startManagementClient } from '../management/client.ts';
import { isPublic } from './dial/rules.ts';
import type { Engine } from './engine.ts';

const STATE_EVENTS: Partial<Record<EnrolmentStatus['state'], string>> = {
  revoked: 'The administrator has revoked this laptop.',
  expired: "This laptop's enrolment has expired.",
};

/** The stored policy is in force when this resolves. */
export async function startEnrolment(
  engine: Engine,
  settings: LiveSettings,
  directory: string,
): Promise<ManagementClient> {
  const { context, links, direct, router, converters } = engine;
  let client: ManagementClient | undefined = undefined;
  let known: EnrolmentStatus | undefined;
  let applied = '[null,[],false]';

  const follow = (): void => {
    if (!client) return;
    const { status, converters: hosts, device } = client;
    const now = JSON.stringify([device?.id, hosts, status?.state === 'connected']);
    if (now !== applied) converters.setEnrolled(hosts.length > 0 ? { hosts, credentials: client } : undefined);
    applied = now;
    const text = describeChange(known, status);
    known = status;
    if (text) context.events.add(status && STATE_EVENTS[status.state] ? 'error' : 'info', 'enrolment', text);
  };

  client = await startManagementClient({
    directory,
    log: context.log,
    connect(remote, options, rank) {
      if (!router.leavesByLink(remote)) return undefined;
      const path = links.usable.flatMap((link) => link.pathTo(remote.address, link.native) ?? [])[rank];
      return path && direct.connect(remote, path, options);
    },
    async connectSocket(remote) {
      const { signal } = new AbortController();
      const near = !router.leavesByLink(remote) || !isPublic(remote.address);
      const carrier = await (near ? direct.asSystemWould(remote, signal) : direct.dial(remote, { signal }));
      if ('stream' in carrier) throw new Error('An ordinary socket was asked for.');
      return carrier.socket;
    },
    applyPolicy: (policy) => settings.setPushed(policy?.settings),
    onChange: follow,
    tcpAo: () => settings.current.extensions.tcpAo,
  });
  known = client.status;
  follow();
  return client;
}

function describeChange(before: EnrolmentStatus | undefined, after: EnrolmentStatus | undefined): string | undefined {
  if (!after) return before && `This laptop has left ${before.converter}.`;
  if (!before) return `This laptop has joined ${after.converter} as ${after.device}.`;
  if (after.state !== before.state && STATE_EVENTS[after.state]) return STATE_EVENTS[after.state];
  return after.policy > before.policy ? `The administrator's policy ${after.policy} is in force.` : undefined;
}
