import type { Command } from 'commander';
import { messageOf } from '../../host/text.ts';
import { stop, untilStopped } from '../foreground.ts';
import { welcome } from '../welcome.ts';

interface AgentOptions {
  readonly config?: string;
  readonly trial?: boolean;
  readonly dashboard?: boolean;
}

export function register(program: Command): void {
  program
    .command('agent')
    .description('run the agent in the foreground, without a window')
    .option('--config <file>', 'default: agent.json in the configuration directory, if it is there')
    .option('--trial', 'use two emulated links and a built-in converter; needs no root and no network')
    .option('--dashboard', 'also serve the dashboard, and print its address')
    .addHelpText('after', '\nCtrl+C, SIGTERM or "plait down" stops it. SIGHUP makes it read its file again.')
    .action(async ({ config, trial = false, dashboard }: AgentOptions) => {
      const { launchAgent } = await import('../../app/launch.ts');
      const { logCrash } = await import('../../host/log.ts');
      const agent = await launchAgent({ trial, configFile: config, console: 'warn', onStop: stop });
      // In the background nobody reads standard error, and the log's own writes would come too late.
      process.on('uncaughtExceptionMonitor', (error) => logCrash(agent.logFile, error));
      const stopped = untilStopped(() => agent.close());
      if (process.platform !== 'win32') {
        process.on('SIGHUP', () => void agent.call('reload').catch((error) => console.error(messageOf(error))));
      }
      const status = await agent.call('status', { connections: false });
      const page = dashboard ? await agent.call('dashboard') : undefined;
      console.log(welcome(status, { dashboardUrl: page?.url, logFile: agent.logFile }));
      await stopped;
    });
}
