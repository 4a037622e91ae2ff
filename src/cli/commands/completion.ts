import { Argument, type Command } from 'commander';
import { agentClient } from '../../control/client.ts';
import { complete, SCRIPTS } from '../completion.ts';

export function register(program: Command): void {
  program
    .command('completion')
    .description('print a script that completes commands and options in your shell')
    .addArgument(new Argument('<shell>', 'your shell').choices(Object.keys(SCRIPTS)))
    .addHelpText(
      'after',
      `
  bash  Add to ~/.bashrc:  source <(plait completion bash)
  zsh   Add to ~/.zshrc, after compinit:  source <(plait completion zsh)
  fish  Run once:  plait completion fish > ~/.config/fish/completions/plait.fish`,
    )
    .action((shell: keyof typeof SCRIPTS) => console.log(SCRIPTS[shell]));

  program
    .command('complete', { hidden: true })
    .argument('[words...]', 'the words before the one that is being typed')
    .action(async (words: string[]) => {
      const candidates = await complete(program, words, linkNames);
      if (candidates === 'files') process.exitCode = 1;
      else for (const candidate of candidates) console.log(candidate);
    });
}

async function linkNames(): Promise<string[]> {
  const status = await agentClient()('status', { connections: false }).catch(() => undefined);
  return status?.links.map(({ name }) => name) ?? [];
}
