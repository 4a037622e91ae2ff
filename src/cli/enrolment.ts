// `plait join` and `plait leave` go through the running agent, and do the work themselves when there is none.
import { agentClient, isRunning } from '../control/client.ts';
import { resolvePaths } from '../host/paths.ts';
import { printable } from '../host/text.ts';
import type { ManagementClient } from '../management/api.ts';
import { table } from './format.ts';
import { confirm } from './questions.ts';

export type Enrolment = Pick<ManagementClient, 'preview' | 'join' | 'leave'>;

export async function withEnrolment(
  use: (enrolment: Enrolment, agentRuns: boolean) => Promise<unknown>,
): Promise<void> {
  const paths = resolvePaths();
  const call = agentClient(paths);
  if (await isRunning('agent', paths)) {
    const enrolment: Enrolment = {
      preview: (invitation) => call('previewInvitation', { invitation }),
      join: (invitation) => call('join', { invitation }),
      leave: () => call('leave'),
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
  await use(client, false).finally(() => client.close());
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
  return (await enrolment.join(link)).notices;
}
