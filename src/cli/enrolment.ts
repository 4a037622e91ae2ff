// `plait join`, `approve` and `leave` go through the running agent, and do the work themselves when there is none.
import { agentClient, isRunning } from '../control/client.ts';
import { resolvePaths } from '../host/paths.ts';
import { printable } from '../host/text.ts';
import type { EnrolmentStatus, Exposure, ManagementClient } from '../management/api.ts';
import { describeExposure } from '../management/status.ts';
import { table } from './format.ts';
import { confirm } from './questions.ts';

export interface Enrolment extends Pick<ManagementClient, 'preview' | 'join' | 'approve' | 'leave'> {
  status(): Promise<EnrolmentStatus | undefined>;
}

export async function withEnrolment(
  use: (enrolment: Enrolment, agentRuns: boolean) => Promise<unknown>,
): Promise<void> {
  const paths = resolvePaths();
  const call = agentClient(paths);
  if (await isRunning('agent', paths)) {
    const enrolment: Enrolment = {
      preview: (invitation) => call('previewInvitation', { invitation }),
      join: (invitation) => call('join', { invitation }),
      approve: (exposures) => call('approve', { exposures: [...exposures] }),
      leave: () => call('leave'),
      status: async () => (await call('status', { connections: false })).enrolment,
    };
    await use(enrolment, true);
    return;
  }
  const [{ startManagementClient }, { checkSettings }] = await Promise.all([
    import('../management/client.ts'),
    import('../config/live-settings.ts'),
  ]);
  const client = await startManagementClient({
    directory: paths.state,
    log: { info: () => {}, warn: (message) => console.error(printable(message)) },
    applyPolicy: (policy) => {
      if (policy) checkSettings({ source: 'the pushed policy', value: policy.settings });
    },
  });
  const enrolment: Enrolment = {
    preview: (invitation) => client.preview(invitation),
    join: (invitation) => client.join(invitation),
    approve: (exposures) => client.approve(exposures),
    leave: () => client.leave(),
    status: () => Promise.resolve(client.status),
  };
  await use(enrolment, false).finally(() => client.close());
}

/** Shows whom the laptop is about to trust, and joins. Returns the notices for the user. */
export async function showAndJoin(enrolment: Enrolment, link: string, mayAsk: boolean): Promise<readonly string[]> {
  const preview = await enrolment.preview(link);
  const rows = [
    ['Converter', `${preview.converter} (${preview.address})`],
    ['Its key', preview.fingerprint],
    ['This laptop', preview.device],
    ['Locked now', preview.managedSettings.join(', ') || 'nothing'],
  ];
  console.log(table(rows).join('\n'));
  console.log('\nIts administrator can see where this laptop connects, read whatever is not encrypted,');
  console.log("and set and lock any of Plait's settings.");
  if (mayAsk && !(await confirm('Trust it and join?'))) {
    throw new Error('Nothing was changed. The invitation can still be used.');
  }
  const { notices, awaitingApproval } = await enrolment.join(link);
  if (awaitingApproval) {
    console.log();
    await reviewExposures(enrolment, awaitingApproval, mayAsk ? 'ask' : 'tell');
  }
  return notices;
}

export async function reviewExposures(
  enrolment: Enrolment,
  exposures: readonly Exposure[],
  how: 'ask' | 'allow' | 'tell',
): Promise<void> {
  const allowed: Exposure[] = [];
  for (const exposure of exposures) {
    console.log(`The administrator asks to ${describeExposure(exposure)}.`);
    if (how === 'allow' || (how === 'ask' && (await confirm('Allow that?')))) allowed.push(exposure);
  }
  await enrolment.approve(allowed);
  if (allowed.length === exposures.length) return console.log('Allowed.');
  const command = how === 'ask' ? 'plait approve' : 'plait approve --yes';
  console.log(
    `What you have not allowed stays closed, and the rest of the policy applies. To allow it, run "${command}".`,
  );
}
