import { type Command, InvalidArgumentError } from 'commander';

const DEFAULT_LINES = 100;

export function register(program: Command): void {
  program
    .command('logs')
    .description("print the end of the agent's log, or on a server the converter's")
    .option('-f, --follow', 'go on printing as it grows')
    .option('-n, --lines <count>', 'how many lines to start with', parseCount, DEFAULT_LINES)
    .action(async ({ follow, lines }: { follow?: boolean; lines: number }) => {
      const { findLog, printLog } = await import('../logs.ts');
      await printLog(await findLog(), lines, follow ?? false);
    });
}

function parseCount(text: string): number {
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}
