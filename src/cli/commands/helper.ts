import type { Command } from 'commander';
import { messageOf, printable } from '../../host/text.ts';
import { untilStopped } from '../foreground.ts';

export function register(program: Command): void {
  program
    .command('helper')
    .description('run the privileged helper in the foreground; "plait setup" has systemd do so (Linux)')
    .option('--user <name>', 'serve this user too, besides those that "plait setup" has listed')
    .option('--check', 'only check that nobody but root can change the files that the helper runs from')
    .action(async ({ user, check }: { user?: string; check?: boolean }) => {
      if (process.platform !== 'linux') throw new Error('Only Linux has a helper.');
      if (process.getuid?.() !== 0) throw new Error('The helper must run as root. Install it with: sudo plait setup');
      const { requireRootOnly } = await import('../../host/linux/root-only.ts');
      requireRootOnly();
      const { helperSocketPath } = await import('../../host/linux/helper-channel.ts');
      const { startHelper } = await import('../../host/linux/helper-server.ts');
      const { helperUsers } = await import('../../host/linux/helper-users.ts');
      const { userId } = await import('../../host/linux/setup.ts');
      if (check) return console.log('Only root can change the files that the helper runs from.');
      const extra = user === undefined ? undefined : userId(user);
      const log = (message: string): void => console.error(printable(message));
      const allows = (uid: number): boolean => {
        try {
          return uid === extra || (helperUsers().read()?.users.includes(uid) ?? false);
        } catch (error) {
          log(messageOf(error));
          return false;
        }
      };
      const stopped = untilStopped(startHelper({ socketPath: helperSocketPath(), allows, log }));
      console.log('plait helper ready');
      await stopped;
    });
}
