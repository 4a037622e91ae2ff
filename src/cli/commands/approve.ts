import type { Command } from 'commander';
import { canAsk } from '../questions.ts';

export function register(program: Command): void {
  program
    .command('approve')
    .description("review the services of this laptop that the administrator's policy would open to others")
    .option('-y, --yes', 'allow them all without asking')
    .action(approve);
}

async function approve(options: { yes?: boolean }): Promise<void> {
  const { reviewExposures, withEnrolment } = await import('../enrolment.ts');
  await withEnrolment(async (enrolment) => {
    const waiting = (await enrolment.status())?.awaitingApproval;
    if (!waiting) return console.log('Nothing is waiting for your approval.');
    await reviewExposures(enrolment, waiting, options.yes ? 'allow' : canAsk() ? 'ask' : 'tell');
  });
}
