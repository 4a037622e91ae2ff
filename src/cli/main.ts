#!/usr/bin/env node
// The `plait` command. Exit status: 0 done, 1 failed, 2 bad usage or bad configuration.
import { Command, CommanderError } from 'commander';
import { messageOf, printable } from '../host/text.ts';
import { register as admin } from './commands/admin.ts';
import { register as agent } from './commands/agent.ts';
import { register as autostart } from './commands/autostart.ts';
import { register as config } from './commands/config.ts';
import { register as converter } from './commands/converter.ts';
import { register as doctor } from './commands/doctor.ts';
import { register as helper } from './commands/helper.ts';
import { register as join } from './commands/join.ts';
import { register as leave } from './commands/leave.ts';
import { register as link } from './commands/link.ts';
import { register as mode } from './commands/mode.ts';
import { register as pause } from './commands/pause.ts';
import { register as setup } from './commands/setup.ts';
import { register as status } from './commands/status.ts';
import { register as ui } from './commands/ui.ts';
import { VERSION } from '../app/version.ts';

const COMMANDS: readonly ((program: Command) => void)[] = [
  agent,
  status,
  ui,
  link,
  mode,
  pause,
  doctor,
  autostart,
  config,
  converter,
  setup,
  helper,
  join,
  leave,
  admin,
];

const program = new Command('plait')
  .description('Use WiFi and cellular at once, with Multipath TCP.')
  .version(VERSION)
  .showHelpAfterError('Add --help to see how it is used.')
  .exitOverride()
  .addHelpText(
    'after',
    `
Try it without root or a server:  plait agent --trial

PLAIT_HOME moves one instance's configuration, state, logs and control socket.
Exit status: 0 done, 1 failed, 2 bad usage or bad configuration.`,
  );
for (const register of COMMANDS) register(program);

// A reader such as `head` may leave early, and an agent must outlive its terminal.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    // It has printed its own message.
    process.exitCode = error.exitCode === 0 ? 0 : 2;
  } else {
    console.error(messageOf(error).split('\n').map(printable).join('\n'));
    process.exitCode = error instanceof Error && 'exitCode' in error && error.exitCode === 2 ? 2 : 1;
  }
}
