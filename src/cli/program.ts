// Every command, as `--help`, the completion and the manual page list them.
import { Command } from 'commander';
import { register as admin } from './commands/admin.ts';
import { register as agent } from './commands/agent.ts';
import { register as approve } from './commands/approve.ts';
import { register as autostart } from './commands/autostart.ts';
import { register as completion } from './commands/completion.ts';
import { register as config } from './commands/config.ts';
import { register as converter } from './commands/converter.ts';
import { register as doctor } from './commands/doctor.ts';
import { register as helper } from './commands/helper.ts';
import { register as join } from './commands/join.ts';
import { register as leave } from './commands/leave.ts';
import { register as link } from './commands/link.ts';
import { register as logs } from './commands/logs.ts';
import { register as mode } from './commands/mode.ts';
import { register as pause } from './commands/pause.ts';
import { register as setup } from './commands/setup.ts';
import { register as status } from './commands/status.ts';
import { register as testCall } from './commands/test-call.ts';
import { register as ui } from './commands/ui.ts';
import { register as up } from './commands/up.ts';
import { VERSION } from '../app/version.ts';

/** They stand in one list, which scripts read: the laptop's first, then the server's, then the rarer ones. */
const COMMANDS = [
  [up, status, ui, mode, link, pause, doctor, logs],
  [admin, converter],
  [testCall, join, approve, leave, setup, autostart, config, completion, agent, helper],
].flat();

export function createProgram(): Command {
  const program = new Command('plait')
    .description('Use WiFi and cellular at once, with Multipath TCP.')
    .version(VERSION)
    .showHelpAfterError('Add --help to see how it is used.')
    .exitOverride()
    .addHelpText(
      'after',
      `
To begin, on a Linux server:  sudo plait admin init my-laptop
and then on the laptop:       plait up LINK
With no server and no root:   plait agent --trial

PLAIT_HOME moves one instance's configuration, state, logs and control socket.
Exit status: 0 done, 1 failed, 2 bad usage or bad configuration.`,
    );
  for (const register of COMMANDS) register(program);
  return program.helpCommand(true);
}
