import type { Command } from 'commander';
import { ask, canAsk } from '../questions.ts';

export function register(program: Command): void {
  program
    .command('join')
    .description('enrol this laptop with a converter, and start nothing')
    .argument('[link]', 'the invitation; left out, it is read from standard input, where no other user can see it')
    .option('-y, --yes', 'do not ask first; without a terminal it never asks')
    .action(join);
}

async function join(given: string | undefined, options: { yes?: boolean }): Promise<void> {
  const { showAndJoin, withEnrolment } = await import('../enrolment.ts');
  const link = given ?? (await ask('Paste the invitation: ')) ?? '';
  await withEnrolment(async (enrolment, agentRuns) => {
    const notices = await showAndJoin(enrolment, link, canAsk(options));
    console.log(agentRuns ? '\nJoined. New connections use this converter.' : '\nJoined. Start Plait with "plait up".');
    for (const notice of notices) console.log(notice);
  });
}
