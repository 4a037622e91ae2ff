import { type Command, Option } from 'commander';
import type { UpOptions } from '../up.ts';

export function register(program: Command): void {
  program
    .command('up')
    .description('join a converter, start Plait now and at login, and test the links')
    .argument('[link]', 'the invitation; "-" reads it from standard input, where no other user can see it')
    .addOption(new Option('--mode <mode>', 'how to use the links').choices(['bond', 'failover', 'redundant']))
    .option('--capture', 'also carry applications that know no proxy (Linux, after "sudo plait setup")')
    .option('--no-capture', 'carry only applications that use the proxy')
    .option('-y, --yes', 'ask nothing, and keep the settings as they are; without a terminal it never asks')
    .addHelpText(
      'after',
      `
It is safe to run again. With PLAIT_HOME set, nothing is installed for login.
The exit status is 1 if no link works. Plait then keeps running, and keeps trying.`,
    )
    .action(async (link: string | undefined, options: UpOptions) => (await import('../up.ts')).up(link, options));

  program
    .command('down')
    .description('stop Plait, now and at login; the enrolment and the settings stay')
    .action(async () => {
      const { loginItem, stopAgent } = await import('../lifecycle.ts');
      const ran = await stopAgent();
      if (!process.env.PLAIT_HOME) await (await loginItem()).remove();
      console.log(`Plait ${ran ? 'has stopped' : 'was not running'}. Start it again with "plait up".`);
    });
}
