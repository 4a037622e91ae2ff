import { type Command, InvalidArgumentError } from 'commander';
import { agentClient } from '../../control/client.ts';
import { callText } from '../flows-text.ts';

function parseSeconds(text: string): number {
  const seconds = Number(text);
  if (!(seconds >= 1 && seconds <= 60)) throw new InvalidArgumentError('Give a number from 1 to 60.');
  return seconds;
}

export function register(program: Command): void {
  program
    .command('test-call')
    .description('make a call that the converter echoes, and count what is lost')
    .option('--seconds <number>', 'how long it lasts', parseSeconds, 6)
    .option('--cut <link>', 'in the trial, cut this link during the call')
    .option('--json', 'print the result as JSON')
    .addHelpText(
      'after',
      '\nSwitch a link off meanwhile to see what a call would suffer. It takes about 25 kB a second.',
    )
    .action(async ({ seconds, cut, json }: { seconds: number; cut?: string; json?: boolean }) => {
      if (process.stderr.isTTY) console.error(`Calling for ${seconds} s...`);
      const result = await agentClient()('testCall', { seconds, cut });
      console.log(json ? JSON.stringify(result, undefined, 2) : callText(result));
      if (result.lost === result.sent) throw new Error('The converter did not answer. Run "plait doctor".');
    });
}
